"""Finding, decoding and writing images, arrays and model files."""
