"""From files and frames to a checked table of trials."""
