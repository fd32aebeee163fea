"""One analysis from end to end: what may be asked for, how it is built, and how it is concluded."""
