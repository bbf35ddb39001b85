"""Sizes past which a file is refused from its header, before memory is taken."""

MOST_PIXELS = 120_000_000  # in one image
MOST_CELLS = 4 * MOST_PIXELS  # in one sample of an array
LONGEST_MODE = 8192  # for the whole-image methods, which decompose a square matrix of this side
MOST_MODEL_BYTES = 2_000_000_000  # unpacked
