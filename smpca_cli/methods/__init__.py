"""SMPCA and its rivals, rank rules, added noise and scores: arrays in, arrays out."""
