"""Measuring the noise of one image."""
