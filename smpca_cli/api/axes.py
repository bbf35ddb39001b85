"""Between the caller's arrays and stored batches: types, the sample axis, and checks."""

import numpy as np
from numpy.typing import ArrayLike

from smpca_cli.algebra.runners import Runner
from smpca_cli.algebra.samples import Batch, Samples
from smpca_cli.algebra.tensors import Array, from_storage, to_storage
from smpca_cli.errors import SmpcaError
from smpca_cli.files.picture import picture_of


def samples_first(data: ArrayLike, sample_axis: int | None) -> Array:
    """With `sample_axis` None, the array is one sample."""
    array = np.asarray(data)
    if sample_axis is None:
        array, sample_axis = array[None], 0
    if array.dtype.kind not in "buif" or array.ndim < 2 or not array.size:
        raise SmpcaError(
            f"Expected real numbers with a sample axis and at least one more; got {array.dtype} of shape {array.shape}."
        )
    if not -array.ndim <= sample_axis < array.ndim:
        raise SmpcaError(f"sample_axis {sample_axis} is not an axis of an array of shape {array.shape}.")
    return np.moveaxis(array, sample_axis, 0)


def _checked(batch: Array, missing: bool) -> Array:
    # The extremes are finite only if every cell is, and finding them takes no memory.
    if not np.isfinite([batch.min(), batch.max()]).all() and (not missing or np.isinf(batch).any()):
        raise SmpcaError("The data has NaN or infinite cells. Fill them in; only ROMPCA takes NaN, as missing.")
    return batch


def _stored(array: Array) -> Array:
    return np.ascontiguousarray(to_storage(array), "f8" if array.itemsize > 4 else "f4")


def as_numbers(array: Array, missing: bool = False) -> Array:
    """A stored batch with the values as they are: float64 for 64-bit types, otherwise float32."""
    return _checked(_stored(array), missing)


def _check_batch(batch: Batch, missing: bool) -> int:
    # The fit needs these norms anyway, and they are finite only if every cell is.
    with np.errstate(over="ignore", invalid="ignore"):
        if not np.isfinite(batch.squared_norms).all():
            _checked(batch.data, missing)
    return 0


def as_samples(array: Array, missing: bool, runner: Runner) -> Samples:
    """`as_numbers` for a fit, checked on all cores."""
    samples = Samples.in_memory(_stored(array), runner)
    samples.sum(_check_batch, missing)
    return samples


def as_pixels(array: Array) -> Array:
    """A stored batch in which 8- and 16-bit unsigned values are scaled to [0, 1]."""
    return _checked(picture_of(to_storage(array)).floats(), missing=False)


def in_unit_range(batch: Array) -> bool:
    return bool(batch.min() >= 0 and batch.max() <= 1)


def as_given(batch: Array, sample_axis: int | None) -> Array:
    """A stored batch as a view in the caller's order."""
    array = from_storage(batch)
    return array[0] if sample_axis is None else np.moveaxis(array, 0, sample_axis)
