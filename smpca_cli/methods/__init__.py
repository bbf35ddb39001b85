"""SMPCA and its rivals, rank rules, noise, restoration and metrics: arrays in, arrays out."""
