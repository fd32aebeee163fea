"""Published samplers that `auto` never chooses. They are kept for comparison."""
