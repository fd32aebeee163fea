"""The plots, page parts and text tables that runs and scans share."""
