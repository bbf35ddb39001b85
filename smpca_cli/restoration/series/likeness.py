"""Whether planes show one scene, judged by their detail on small gray copies.

Two things count, one for each filter: the next plane has the same detail somewhere near, or the other planes
together explain it in place. Broad shapes do not count, since all faces share those.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import dropwhile
from math import prod, sqrt

import numpy as np

from smpca_cli.algebra.tensors import Array
from smpca_cli.restoration.planes import halved
from smpca_cli.restoration.series.alignment import best_shifts, matching_squares
from smpca_cli.restoration.series.motion import COARSEST, motion_between

SMALLEST = 32  # pixels on the shorter side: less has too little detail to be judged by
SKETCH_SIDES = (16, 192)  # of the copies: on smaller ones, all faces are alike
NOISE_IN_DETAIL = 41 / 64  # the share of white noise that a plane less its blurred self keeps
# Detail is compared at the finest size where it has so many times the energy of the noise: in a pair, and in many.
CLEAR, VERY_CLEAR = 0.7, 3.0
CELLS_A_MATCH = 60  # clear cells, or as many faint ones as are worth those
STRONGEST = 2.5  # deviations of detail count at most, so that a frame or a caption in common does not rule
SAME_PLACE = 0.85  # a correlation in place that leaves no need to seek motion
EXPLAINED, INTRUDER = 0.68, 0.25  # shares of a plane's detail: typical of one scene in many lights, and of another
FEWEST_LIGHTS, BRIDGE = 5, 0.3  # planes; and a correlation in place that two scenes do not reach
HOPELESS = 0.15  # a correlation at whole steps that fractions of a pixel cannot make high
UNDECIDED, COARSER = 0.35, 0.12  # over the first, the next size is tried too; there any two match better by the second
# A camera's noise fades more slowly with each halving than white noise does. Its excess over that rises at most to a
# power, and it changes at most by a ratio: after one halving, and after more.
GROWTH = (1.4, 1.0), (1.1, 0.35)
FEWEST_FOR_QUIET = 64 * 64  # pixels: a smaller picture need have no quiet place
LUCK = 1.5  # deviations that the best of many shifts gains from noise alone


@dataclass(frozen=True)
class _Size:
    plane: Array  # (1, height, width)
    detail: Array  # (height, width)
    noise: float  # the variance of the white noise that would add as much to the detail

    def signal(self, detail: Array) -> float:
        """The variance of the scene's share in some of the detail."""
        return max(float(np.vdot(detail, detail)) / detail.size - NOISE_IN_DETAIL * self.noise, 0.0)

    @cached_property
    def clearness(self) -> float:
        return self.signal(self.detail[1:-1, 1:-1]) / (NOISE_IN_DETAIL * self.noise + 1e-12)


Sketch = Sequence[_Size]  # the largest first


def _size_of(plane: Array, white: float, most: float) -> _Size:
    """Its noise is that of its quiet places: at least the `white` noise of the full size, and at `most` so much."""
    from smpca_cli.restoration.kernels.planes import soften

    blurred = plane.copy()
    soften(blurred)
    detail = plane - blurred
    detail[:, [0, -1]] = detail[:, :, [0, -1]] = 0
    blocks = np.sort(halved(halved(halved(np.square(detail[:, 1:-1, 1:-1])))), axis=None)
    blocks = blocks[np.searchsorted(blocks, 0.1 * white) :]  # less paint, and what is clipped
    quiet = float(blocks[len(blocks) // 5]) / NOISE_IN_DETAIL if len(blocks) else 0.0
    noise = max(white, min(quiet, most))
    limit = STRONGEST * sqrt(float(np.vdot(detail, detail)) / detail.size) + sqrt(noise)
    return _Size(plane, np.clip(detail, -limit, limit, out=detail)[0], noise)


def sketch_of(sample: Array, *, hidden: Array | None = None) -> Sketch:
    """Small gray copies of a (channel, height, width) or (height, width) sample of any type and range."""
    planes = sample.reshape(-1, *sample.shape[-2:])
    gray = planes.sum(axis=0, dtype=np.float64 if sample.itemsize > 4 else np.float32, keepdims=True)
    if hidden is not None:
        gray[:, hidden] = 0 if hidden.all() else gray[:, ~hidden].mean()
    gray -= gray[:, ::4, ::4].mean()
    gray /= max(float(gray.max()), -float(gray.min())) or 1
    gray = gray.astype(np.float32, copy=False)
    step = 2 * max(1, gray.shape[1] // 256)
    rows = gray[0, :-1:step] - gray[0, 1::step]
    finest = (rows[:, :-1:2] - rows[:, 1::2]).ravel()
    white, sizes = float(finest @ finest) / (4 * len(finest)) + 1e-12, []
    most = np.inf if gray.size >= FEWEST_FOR_QUIET else 0
    for halvings in range(1, (min(gray.shape[1:]) // SKETCH_SIDES[0]).bit_length()):
        gray, white = halved(gray), white / 4
        if min(gray.shape[1:]) < SKETCH_SIDES[1]:
            sizes.append(size := _size_of(gray, white, most))
            power, ratio = GROWTH[min(halvings, len(GROWTH)) - 1]
            most = min(white / 4 * (size.noise / white) ** power, ratio * size.noise)
    return sizes


def _correlation(pairs: Sequence[tuple[_Size, _Size]]) -> float:
    """At the first of some sizes of two planes."""
    a, b = pairs[0]

    def corrected(own: Array, others: Array, product: float | None = None) -> float:
        """Less what noise may have added: one deviation of it, or more to the `product` at the best of many shifts."""
        signals, luck = (a.signal(own), b.signal(others)), 1 if product is None else LUCK
        if not min(signals):
            return 0.0
        product = float(np.vdot(own, others)) / own.size if product is None else product
        noisiness = (1 + NOISE_IN_DETAIL * a.noise / signals[0]) * (1 + NOISE_IN_DETAIL * b.noise / signals[1]) - 1
        return min(product / sqrt(prod(signals)) - luck * sqrt(noisiness / prod(own.shape[-2:])), 1.0)

    if (in_place := corrected(a.detail[1:-1, 1:-1], b.detail[1:-1, 1:-1])) > SAME_PLACE:
        return in_place
    kept = [pair for pair in pairs if min(pair[0].plane.shape[1:]) >= COARSEST] or pairs[:1]
    motion = motion_between([np.concatenate([x.plane, y.plane]) for x, y in kept[::-1]], 0, 1)
    own, others = matching_squares(a.detail.shape, motion, most=4).cut(a.detail, b.detail)
    if (moved := corrected(own, others)) < HOPELESS:
        return max(in_place, moved)
    return max(in_place, corrected(own, others, float(best_shifts(own, others)[1].mean())))


def _is_telling(a: _Size, b: _Size) -> bool:
    """The fainter the detail, the more cells it takes for a match not to be chance."""
    both = a.clearness * b.clearness
    return both >= CLEAR**2 and CELLS_A_MATCH * (1 + a.clearness) * (1 + b.clearness) <= both * a.detail.size


def likeness(one: Sketch, other: Sketch) -> float:
    """The correlation of two scenes' detail, once aligned and as if without noise. NaN if noise hides the detail."""
    pairs = list(dropwhile(lambda pair: not _is_telling(*pair), zip(one, other, strict=True)))
    if not pairs:
        return np.nan
    found = _correlation(pairs)
    # Fine detail is lost in a turn, or to motion by a fraction of a pixel.
    if len(pairs) > 1 and _is_telling(*pairs[1]) and UNDECIDED < found < SAME_PLACE:
        return max(found, _correlation(pairs[1:]) - COARSER)
    return found


def in_many_lights(sketches: Sequence[Sketch]) -> tuple[Array, Array]:
    """For each plane: is its detail a blend of the others', and are it and the next one scene in two lights?

    Neither holds for any, unless most are such blends.
    """
    lit = np.zeros(len(sketches), bool)
    clear = (
        sizes for sizes in zip(*sketches, strict=True) if np.median([size.clearness for size in sizes]) >= VERY_CLEAR
    )
    sizes = next(clear, ())
    if len(sizes) < FEWEST_LIGHTS or sizes[0].plane.size < 16 * len(sizes):
        return lit, lit
    rows = np.array([size.detail[1:-1, 1:-1].ravel() for size in sizes], np.float64)
    products = rows @ rows.T + 1e-12 * np.eye(len(rows))
    products[np.diag_indices(len(rows))] *= 1 + 1e-6
    left = 1 / np.diag(np.linalg.inv(products)) / (rows.shape[1] - len(rows))
    signals = np.array([size.signal(row) for size, row in zip(sizes, rows, strict=True)])
    explained = 1 - (left - NOISE_IN_DETAIL * np.array([size.noise for size in sizes])) / (signals + 1e-12)
    if np.median(explained) < EXPLAINED:
        return lit, lit
    faint = np.array([size.clearness < VERY_CLEAR for size in sizes])
    members = np.flatnonzero(blended := faint | (explained > INTRUDER))
    blank = np.array([size.clearness < CLEAR for size in sizes])
    alike = np.abs(products) / rows.shape[1] > BRIDGE * np.sqrt(np.outer(signals, signals))
    alike[blank] = alike[:, blank] = False
    for gap in range(members[0] + 1, members[-1] + 1):
        # Two scenes each explain their own planes, but none on one side of the cut is like any on the other.
        lit[gap - 1] = alike[:gap, gap:].any() or blank[:gap].all() or blank[gap:].all()
    return blended, lit


def typical(values: Iterable[float]) -> float:
    """The median of some likenesses; NaN if none is known."""
    known = [value for value in values if not np.isnan(value)]
    return float(np.median(known)) if known else np.nan
