"""The files that let a run be resumed."""
