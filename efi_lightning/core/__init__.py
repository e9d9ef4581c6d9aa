"""The records, protocols and small helpers that every other part shares."""
