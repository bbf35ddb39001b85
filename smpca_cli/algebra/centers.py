"""The mean and the spatial median of a set of samples, and spatial signs."""

from dataclasses import dataclass

import numpy as np

from smpca_cli.algebra.samples import Batch, Samples
from smpca_cli.algebra.tensors import Array, per_sample, squared_norms

MEDIAN_TOLERANCE = 1e-5  # of a step, relative to the typical distance from the centre
MEDIAN_MAX_STEPS = 500


def reciprocal(values: Array) -> Array:
    """One over each value, and zero for zero."""
    return np.divide(1, values, out=np.zeros_like(values), where=values > 0)


def inverse_norms(batch: Array) -> Array:
    return reciprocal(np.sqrt(squared_norms(batch)))


def spatial_signs(centred: Array) -> Array:
    """Scale each sample to unit norm. A sample at the centre has sign zero."""
    return centred * per_sample(inverse_norms(centred), centred)


def _offset_total(batch: Batch, origin: Array) -> Array:
    return (batch.data - origin).sum(axis=0).astype(np.float64)


def mean(samples: Samples) -> Array:
    # Summing offsets from one sample keeps float32 accurate, and identical samples exact.
    origin = samples.take(0)
    return (origin + samples.sum(_offset_total, origin) / samples.count).astype(samples.dtype)


@dataclass(frozen=True, order=True)
class _Nearest:
    distance: float
    index: int

    def __add__(self, other: "_Nearest") -> "_Nearest":
        return min(self, other)


def _pull(batch: Batch, center: Array) -> tuple[Array, float, int, _Nearest]:
    """The sum of signs, the sum of inverse distances, the samples on the centre and the nearest one."""
    offsets = (batch.data - center).reshape(len(batch.data), -1)
    distances = np.sqrt(squared_norms(offsets))
    weights, closest = reciprocal(distances), int(distances.argmin())
    nearest = _Nearest(float(distances[closest]), batch.start + closest)
    return weights @ offsets, float(weights.sum(dtype=np.float64)), int((distances == 0).sum()), nearest


def _is_median(samples: Samples, point: Array) -> bool:
    pull, _, ties, _ = samples.sum(_pull, point)
    # Strictly: between two points, every point is a median, and the middle is the one to keep.
    return bool(np.linalg.norm(pull) < ties - 1e-4)


def spatial_median(samples: Samples) -> Array:
    """Minimise the sum of distances by Weiszfeld's steps, with Vardi and Zhang's on a data point."""
    center, tried = mean(samples), set()
    rounding = float(np.finfo(samples.dtype).eps * np.linalg.norm(center))
    for count in range(MEDIAN_MAX_STEPS):
        pull, weight, ties, nearest = samples.sum(_pull, center)
        force = float(np.linalg.norm(pull))
        if not force > ties:
            break
        center = center + ((1 - ties / force) / weight * pull).reshape(center.shape)
        step = (force - ties) / weight
        # The steps only creep towards a median that is a data point, so test that point itself.
        if count >= 2 and nearest.distance < 100 * step and nearest.index not in tried:
            tried.add(nearest.index)
            if _is_median(samples, point := samples.take(nearest.index)):
                return point.copy()
        if step <= MEDIAN_TOLERANCE * samples.count / weight or (count >= 20 and step <= rounding):
            break
    return center
