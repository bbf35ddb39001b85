"""Sizes past which a file is refused from its header, before memory is taken."""

MOST_PIXELS = 120_000_000  # in one image
MOST_CELLS = 4 * MOST_PIXELS  # in one sample of an array
LONGEST_MODE = 8192  # for the whole-image methods, which decompose a square matrix of this side
MOST_MODEL_BYTES = 2_000_000_000  # unpacked

MOST_MEMBERS = 500_000  # files in an archive; each takes memory before any is read
MOST_SAMPLES = 1_000_000  # in one array or table
MOST_UNPACKED_BYTES = 50_000_000_000  # of an archive, a table or a compressed volume
# Pictures do not shrink a hundredfold, so what does is a bomb. Below the size, it does no harm.
MOST_RATIO, HARMLESS_BYTES = 100, 250_000_000
LONGEST_ROW = 4_000_000  # characters of a table; a colour picture of 512 x 512 fits
