"""Whether pictures show the same things in the same places."""

from collections.abc import Sequence
from math import sqrt

import numpy as np

from smpca_cli.algebra.samples import spread_out
from smpca_cli.algebra.tensors import Array
from smpca_cli.restoration.repair.blending import TINY
from smpca_cli.restoration.repair.expecting import Expectation
from smpca_cli.restoration.repair.smoothing import blurred

RIDGE = 0.1  # a stiff blend, which cannot make up a likeness
FINE, COARSE = 1 / 100, 1 / 25  # of the side: the features between are finer than a layout, and coarser than noise
LEAST_AGREEMENT = 0.26  # loosely cropped faces reach 0.3 to 0.5, aligned ones 0.8, and unrelated photographs 0.15
SAME = 0.02  # of the range: a scene without features is aligned if half its cells are so near the others' median
IN_MEDIAN = 9  # pictures


def agreement(picture: Array, guess: Array) -> float:
    """The correlation, from -1 to 1, of the signed roots of the middle-sized features of two (channel, ...) planes."""
    both, side = np.stack([picture.mean(axis=0), guess.mean(axis=0)]), sqrt(picture[0].size)
    features = blurred(both, reach=FINE * side) - blurred(both, reach=COARSE * side)
    ours, theirs = np.copysign(np.sqrt(np.abs(features)), features)
    return float(np.vdot(ours, theirs) / sqrt(np.vdot(ours, ours) * np.vdot(theirs, theirs) + TINY))


def _is_as_usual(picture: Array, library: Array, *, own: int | None) -> bool:
    others = [library[number] for number in spread_out(len(library), IN_MEDIAN) if number != own]
    return bool(np.median(np.abs(picture - np.median(others, axis=0))) < SAME)


def are_aligned(library: Array, trials: Sequence[tuple[Array, int | None]]) -> bool:
    """Whether half the trial pictures, each with its number in the library if it has one, agree with the others."""
    expectation, nothing, votes = Expectation(library), np.zeros(library.shape[2:], bool), 0
    for picture, own in trials:
        guess = expectation.guess(picture, nothing, own=own, ridge=RIDGE)
        votes += agreement(picture, guess) > LEAST_AGREEMENT or _is_as_usual(picture, library, own=own)
    return 2 * votes >= len(trials)
