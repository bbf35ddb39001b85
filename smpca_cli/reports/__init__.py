"""Plots, sheets and the HTML page."""
