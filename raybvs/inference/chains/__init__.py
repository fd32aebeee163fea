"""The interface that every sampler implements, and base classes for the common kinds."""
