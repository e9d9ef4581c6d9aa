"""Rows that follow each other: correlated errors, and a response that looks back on itself."""
