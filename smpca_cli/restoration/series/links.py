"""Cutting a line of planes into series, by their likeness."""

from collections.abc import Sequence
from enum import Enum
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from smpca_cli.algebra.tensors import Array
from smpca_cli.restoration.series.likeness import Sketch, in_many_lights, likeness, typical

STRETCH = 24  # planes are compared so many at a time
LONGEST_LAG = 3  # a series goes on past two spoilt planes
FAR_PAIRS = 8  # in a stretch, where neighbours leave it in doubt
FEW = 3  # planes: so short a series can be chance, among pictures that are all somewhat alike
SOMEWHAT_ALIKE, PLAIN = 0.15, 0.68  # typical likenesses: of the faces of two people, and of two frames
# In a fast sequence, most neighbours have this likeness, and so many times that of distant planes besides.
ORDERED, DISTANT = 0.2, 1.1
CUT = 0.6  # of the typical likeness: a sequence may have less only where the scene changes
TWINS = 0.85  # the likeness that two planes need, to be a series among many that are not


class Expected(Enum):
    """What is known of a line beforehand, as the likeness that neighbours in a series need."""

    SEQUENCE = 0.35  # time or depth: anything above a cut
    NOTHING = 0.65  # files: more than the faces of two people have
    CHANNELS = 0.8  # stains must not show in each other


class Links(NamedTuple):
    """Of each plane of a line."""

    ahead: Array  # (plane, lag - 1): its likeness to those that follow. NaN if noise hides it, 0 if not measured.
    blended: Array  # its detail is a blend of the others'
    lit: Array  # it and the next are one scene in two lights
    repeated: Array  # the next has the very same picture
    far: Array  # its likeness to a plane far along the line; NaN if not measured

    @classmethod
    def joined(cls, parts: Sequence["Links"]) -> "Links":
        return cls(*map(np.concatenate, zip(*parts, strict=True)))


def links_of(sketches: Sequence[Sketch], own: range) -> Links:
    """For the planes `own` of a stretch. The others are their neighbours."""
    ahead, far = np.zeros((len(sketches), LONGEST_LAG)), np.full(len(own), np.nan)
    blended, lit = np.zeros((2, len(sketches)), bool)
    for plane in range(max(own.start - 1, 0), min(own.stop + LONGEST_LAG, len(sketches) - 1)):
        ahead[plane, 0] = likeness(sketches[plane], sketches[plane + 1])
    linked = ahead[:, 0] >= Expected.NOTHING.value
    for plane in own:
        if not linked[plane] and (linked[max(plane - 1, 0)] or linked[plane + 2 : plane + 1 + LONGEST_LAG].any()):
            for lag, other in enumerate(sketches[plane + 2 : plane + 1 + LONGEST_LAG], 1):
                ahead[plane, lag] = likeness(sketches[plane], other)
    if not linked[own.start : min(own.stop, len(sketches) - 1)].all():
        blended, lit = in_many_lights(sketches)
        if len(sketches) > FEW and typical(ahead[:-1, 0]) >= ORDERED:
            for number, plane in enumerate(own[:FAR_PAIRS]):
                far[number] = likeness(sketches[plane], sketches[(plane + len(sketches) // 2) % len(sketches)])
    repeated = np.array([*(np.array_equal(a[0].plane, b[0].plane) for a, b in pairwise(sketches)), False])
    return Links(ahead[own], blended[own], lit[own], repeated[own], far)


def _needed(links: Links, expected: Expected) -> float:
    """Files are a sequence if most neighbours plainly match, or are far more alike than distant ones."""
    if expected is Expected.CHANNELS:
        return expected.value
    ahead, far = links.ahead[:-1, 0][~links.repeated[:-1]], typical(links.far)
    near = typical(ahead)
    if typical(ahead[ahead <= near]) >= ORDERED + DISTANT * np.maximum(far, 0):
        return min(Expected.SEQUENCE.value, CUT * near)
    if expected is Expected.SEQUENCE or near >= PLAIN:
        return Expected.SEQUENCE.value
    # Where any two are alike, as small aligned faces are, neighbours must be halfway from that to the same.
    return float(np.fmax(expected.value, (1 + far) / 2))


def _without_strays(span: range, links: Links) -> list[int]:
    """A stray is like neither of its neighbours, which are like each other. It is better off alone."""
    unlike = links.ahead[:, 0] < ORDERED
    inner = (plane for plane in span[1:-1] if unlike[plane - 1] and unlike[plane] and not links.blended[plane])
    strays = {plane for plane in inner if links.ahead[plane - 1, 1] >= Expected.NOTHING.value}
    return [plane for plane in span if plane not in strays]


def series_in(links: Links, expected: Expected) -> list[list[int]]:
    """The planes of each stretch, of two or more, that shows one scene."""
    ahead, holds = links.ahead[:-1], links.lit[:-1] & (expected is not Expected.CHANNELS)
    for plane, lag in np.argwhere(ahead >= _needed(links, expected)):
        holds[plane : plane + lag + 1] = True
    # Planes that are too faint to judge go with their neighbours, and lose nothing by it.
    unknown = np.isnan(ahead[:, 0])
    if expected is Expected.SEQUENCE or (2 * holds[~unknown].sum() > (~unknown).sum() and 4 * holds.sum() > len(holds)):
        holds |= unknown
    ends = [0, *(np.flatnonzero(~holds) + 1).tolist(), len(holds) + 1]
    found, apart = [range(*pair) for pair in pairwise(ends) if pair[1] - pair[0] > 1], ahead[~holds, 0]
    if expected is Expected.NOTHING and len(apart) > 2 * FEW:
        is_chancy = typical(apart) > SOMEWHAT_ALIKE
        found = [span for span in found if len(span) > FEW or not is_chancy]
        found = [span for span in found if len(span) > 2 or ahead[span.start, 0] >= TWINS]
    return [_without_strays(span, links) for span in found]
