"""Extended fiducial inference: intervals and tests from a data-generating equation."""
