"""The release, and the format of the folders that it stores.

The release's second number is the format's, so a change of format is always a new release. The
nodes of a cluster compare releases before they share a run.
"""

__version__ = "0.3.0"
FORMAT_VERSION = 3
