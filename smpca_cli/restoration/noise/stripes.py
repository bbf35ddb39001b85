"""Offsets of whole rows or columns, as sensors and scanners leave them.

A stripe is the same along its whole length, is in every row, and owes nothing to the row before.
The picture's own lines are few, or wide, or stop somewhere.
"""

import numpy as np

from smpca_cli.algebra.tensors import Array

SHORTEST = 32
LOOKED_AT, MEASURED_AT = 64, 512  # cells of each row
STRONGEST = 0.12  # of the range; bolder stripes are the picture's own


def _median(values: Array) -> Array:
    """Along the last axis, without the NaNs, which sort last. NaN where there is nothing else."""
    ordered, count = np.sort(values, axis=-1), np.count_nonzero(values == values, axis=-1)[..., None]
    middle = np.take_along_axis(ordered, np.concatenate([(count - 1) // 2, count // 2], axis=-1), axis=-1)
    return middle.mean(axis=-1)


def _variance(values: Array) -> float:
    return float(_median(np.abs(values)) / 0.6745) ** 2


def _steps(planes: Array, unmeasured: Array | None, most: int) -> Array:
    """The (channel, row, half, cell) differences from each row to the next, in each half of its length."""
    columns = np.linspace(0, planes.shape[2] - 1, min(most, planes.shape[2]) // 2 * 2).astype(int)
    cells = planes[..., columns]
    if unmeasured is not None:
        cells[:, unmeasured[:, columns]] = np.nan
    return np.diff(cells, axis=1).reshape(len(planes), planes.shape[1] - 1, 2, -1)


def _stripe_variance(left: Array, right: Array) -> tuple[float, float]:
    """From the steps that the two halves show: the stripes' variance, and that of a step's error."""
    error = _variance(left - right) / 4
    steps = (left + right) / 2
    shared = _variance(steps) - error
    # Independent offsets make each step undo half of the last, so two steps vary no more than one.
    # In a colour mosaic each undoes all of it.
    doubled = _variance(steps[1:] + steps[:-1]) / (shared + error + 1e-20)
    if not (shared > (1 + 8 / np.sqrt(len(steps))) * error and 0.4 < doubled < 1.7):
        return 0.0, error
    return (shared / 2 if 0.002**2 < shared / 2 < STRONGEST**2 else 0.0), error


def _offsets(left: Array, right: Array, variance: float, error: float) -> Array:
    """The likeliest offsets. Slow changes stay: they cannot be told from the picture's shading."""
    from scipy.linalg import solveh_banded

    steps, known = np.nan_to_num((left + right) / 2), np.isfinite(left + right)
    # A step that the halves dispute, or that is too large for a stripe, is an edge of the picture.
    errors = 2 * error + np.square(np.nan_to_num(left - right)) / 4 + 0.01 * variance
    weights = known * (np.square(steps) < 32 * variance) * variance / errors
    pulls = np.pad(weights * steps, 1)
    padded = np.pad(weights, 1)
    bands = np.array([-padded[:-1], 1 + padded[:-1] + padded[1:]], np.float64)
    return solveh_banded(bands, pulls[:-1] - pulls[1:])


def _halves_agree(planes: Array) -> bool:
    """A quick first look: whether the two halves of a row tend to lie on the same side of the rows around."""
    cells = planes[:, :, :: max(planes.shape[2] // LOOKED_AT, 1)].sum(axis=0)
    signs = np.sign(2 * cells[1:-1] - cells[:-2] - cells[2:])
    left, right = (half.sum(axis=1) for half in (signs[:, : cells.shape[1] // 2], signs[:, cells.shape[1] // 2 :]))
    return bool(left @ right > 0.25 * np.sqrt((left @ left) * (right @ right)))


def _remove_from_rows(planes: Array, unmeasured: Array | None) -> float:
    if min(planes.shape[1:]) < SHORTEST or not _halves_agree(planes):
        return 0.0
    if not _stripe_variance(*_median(_steps(planes, unmeasured, LOOKED_AT).mean(axis=0)).T)[0]:
        return 0.0
    found = 0.0
    for plane, halves in zip(planes, _median(_steps(planes, unmeasured, MEASURED_AT)), strict=True):
        variance, error = _stripe_variance(*halves.T)
        if variance:
            offsets = _offsets(halves[:, 0], halves[:, 1], variance, error).astype(np.float32)
            np.subtract(plane, offsets[:, None], out=plane, where=True if unmeasured is None else ~unmeasured)
            found += variance / len(planes)
    return found


def remove_stripes(planes: Array, unmeasured: Array | None) -> float:
    """In place. Returns their variance."""
    across = _remove_from_rows(planes, unmeasured)
    return across + _remove_from_rows(planes.transpose(0, 2, 1), None if unmeasured is None else unmeasured.T)
