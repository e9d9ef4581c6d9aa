"""Files and frames to one clean DataFrame."""
