"""Whole jobs: load, contaminate, fit, restore, score."""
