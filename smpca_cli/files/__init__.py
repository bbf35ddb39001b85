"""Decoding and writing images, arrays and model files."""
