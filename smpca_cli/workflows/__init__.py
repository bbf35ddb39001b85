"""Whole jobs: load, contaminate, fit, restore, score; the studies; reports."""
