"""Unordered classes, decided by linear scores."""
