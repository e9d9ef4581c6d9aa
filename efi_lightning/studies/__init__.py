"""Simulated tables, classical baselines, and how often each method's intervals cover the truth."""
