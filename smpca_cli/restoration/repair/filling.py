"""Filling the holes of one picture, from itself and from a library."""

from functools import partial

import numpy as np

from smpca_cli.algebra.runners import Runner
from smpca_cli.algebra.samples import spread_out
from smpca_cli.algebra.tensors import Array
from smpca_cli.restoration.repair.blending import blended
from smpca_cli.restoration.repair.library import Library, Span
from smpca_cli.restoration.repair.pieces import Piece, pieces_of
from smpca_cli.restoration.repair.polishing import polished
from smpca_cli.restoration.repair.smoothing import continued, thinness

# The tension of a smooth fill. Slopes carry across a thin hole, and would overshoot in a deep one.
THIN_TENSION, DEEP_TENSION = 0.02, 0.2
# The filter mends a blend only in thin holes, and as far as the others leave the detail there unexplained.
THIN_ENOUGH, UNEXPLAINED, MOST_POLISH, ERROR_IN_MISFITS = 0.5, (0.4, 0.7), 0.8, 4.0
TRIALS, LEAST_HELP = 12, 0.95  # a library is used if it leaves at most this share of the error in trial holes


def _smooth(planes: Array, hole: Array) -> Array:
    return continued(planes, hole, tension=DEEP_TENSION + thinness(hole) * (THIN_TENSION - DEEP_TENSION))


def _filled_piece(planes: Array, hole: Array, others: Array | None, runner: Runner, *, shorter_side: int) -> Array:
    if others is None or not len(others):
        return polished(_smooth(planes, hole), hole, runner)
    blend = blended(planes, hole, others, shorter_side=shorter_side)
    share = float(np.interp(blend.misfit / (blend.detail or 1), UNEXPLAINED, (0, MOST_POLISH)))
    if not share or thinness(hole) < THIN_ENOUGH:
        return blend.planes
    better = polished(blend.planes, hole, runner, error=ERROR_IN_MISFITS * blend.misfit)
    return blend.planes + share * (better - blend.planes)


def fill_holes(
    planes: Array, hole: Array, runner: Runner, *, library: Library | None, own: int | None, rough: bool = False
) -> Array:
    """A copy of floating (channel, height, width) planes, with guesses in the boolean (height, width) hole.

    Some cell must be known. Values in the hole are never read. `own` is the picture's number in the library.
    A `rough` fill is only smooth, and quick.
    """
    pieces, result = pieces_of(hole), planes.copy()
    if not pieces:
        return result
    span, boxes = library.span if library else Span.of(planes, hole), [piece.box for piece in pieces]
    crops = library.at_full_size(planes, hole, boxes, own=own) if library and library.step > 1 else None

    def fill(number: int) -> Array:
        box, core = pieces[number]
        others = crops[number] if crops else library.around(hole, box, own=own) if library else None
        known = span.scaled(np.where(hole[box], span.low, planes[:, *box]))
        if rough:
            filled = _smooth(known, hole[box])
        else:
            filled = _filled_piece(known, hole[box], others, runner, shorter_side=min(hole.shape))
        return span.restored(filled[:, *core])

    for (box, core), guess in zip(pieces, runner.map(fill, range(len(pieces))), strict=True):
        np.copyto(result[:, *box][:, *core], guess, "same_kind", where=hole[box][core])
    return result


def _blend_within(library: Library, number: int, hole: Array, piece: Piece) -> Array:
    """A piece of one of the library's own pictures, filled from the others if they know any of it."""
    planes, others = library.pictures[number][:, *piece.box], library.around(hole, piece.box, own=number)
    planes = np.where(hole[piece.box], 0, planes)
    if not len(others):
        return _smooth(planes, hole[piece.box])
    return blended(planes, hole[piece.box], others, shorter_side=min(hole.shape)).planes


def _trial(library: Library, pattern: Array, number: int) -> float:
    """Hide known cells in the shape of a real hole. The error of the blend there, over that of a smooth fill."""
    rng, unknown = np.random.default_rng(number), library.holes[number]
    hidden = np.roll(pattern, rng.integers(pattern.shape), (0, 1)) & ~unknown
    hole = hidden | unknown
    if not hidden.any() or hole.all():
        return np.nan
    piece = max(pieces_of(hole), key=lambda piece: np.count_nonzero(hidden[piece.box]))
    truth = library.pictures[number][:, *piece.box]
    fills = (_blend_within(library, number, hole, piece), _smooth(truth, hole[piece.box]))
    ours, smooth = (float(np.square(fill - truth)[:, hidden[piece.box]].sum()) + 1e-9 for fill in fills)
    return ours / smooth


def shown_to_help(library: Library, pattern: Array, runner: Runner) -> bool:
    """Whether the library's pictures fill holes like `pattern`, of their size, better than each does alone."""
    ratios = np.array(list(runner.map(partial(_trial, library, pattern), spread_out(len(library.pictures), TRIALS))))
    ratios = ratios[~np.isnan(ratios)]
    return bool(ratios.size and np.exp(np.log(ratios).mean()) < LEAST_HELP)


def improve(library: Library, runner: Runner) -> None:
    """Replace the smooth fills in the library's own holes with blends of its other pictures, in place."""

    def refill(number: int) -> Array:
        picture, hole = library.pictures[number].copy(), library.holes[number]
        for piece in pieces_of(hole):
            picture[:, *piece.box][:, *piece.core] = _blend_within(library, number, hole, piece)[:, *piece.core]
        return picture[:, hole]

    for number, guess in enumerate(list(runner.map(refill, range(len(library.pictures))))):
        library.pictures[number][:, library.holes[number]] = guess
