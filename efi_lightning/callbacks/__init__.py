"""Callbacks that collect, judge, show and save a run."""
