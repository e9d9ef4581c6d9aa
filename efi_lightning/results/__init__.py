"""From draws to what users read: the `Fit`, its intervals, tests and predictions, its files and its report."""
