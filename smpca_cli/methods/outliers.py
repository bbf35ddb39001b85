"""How outlying each sample is, from robust distances inside and outside a low-rank subspace."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from smpca_cli.algebra.centers import spatial_signs
from smpca_cli.algebra.samples import Samples
from smpca_cli.algebra.tensors import Array, project, squared_norms
from smpca_cli.methods.engine import fit_smpca
from smpca_cli.methods.ranks import SMALL_MODE
from smpca_cli.methods.rompca import MAD_TO_SIGMA
from smpca_cli.methods.subspace import FitSettings, Subspace

CUTOFF = 3.0
FEWEST_SAMPLES = 8
LARGEST_CORE = 1024
RANK, PATTERN_RANK, PATTERN_COMPONENTS = 12, 6, 4
DISTANCES = ("inside", "outside", "pattern")


def _leading(subspace: Subspace, most: int) -> Subspace:
    """The leading directions only: with nearly all of them kept, nothing would lie outside."""
    pairs = zip(subspace.sizes, subspace.ranks, strict=True)
    ranks = [rank if size <= SMALL_MODE else min(rank, most, size // 2) for size, rank in pairs]
    while np.prod(ranks) > LARGEST_CORE:
        ranks[int(np.argmax(ranks))] -= 1
    return replace(subspace, loadings=tuple(v[:, :r] for v, r in zip(subspace.loadings, ranks, strict=True)))


def describe(subspace: Subspace, sample: Array) -> tuple[Array, float, Array]:
    """A sample's low-rank core, its distance from that subspace, and its pattern. NaN counts as the centre.

    The pattern is a smaller core with brightness and contrast taken out. Those vary so much among
    faces that they would hide one that is upside down.
    """
    filled, low = np.where(np.isnan(sample), subspace.center, sample)[None], _leading(subspace, RANK)
    core = low.project(filled)
    outside = float(np.sqrt(squared_norms(filled - low.expand(core))[0]))
    level = filled.mean(axis=tuple(range(1, filled.ndim))[-2:], keepdims=True)
    pattern = spatial_signs(project(filled - level, _leading(subspace, PATTERN_RANK).loadings))
    return core.ravel(), outside, pattern.ravel()


@dataclass(frozen=True)
class Typical:
    """What most samples of a folder are like."""

    subspace: Subspace
    middle: Array  # of each core entry
    spread: Array
    patterns: Subspace  # a spatial-sign PCA

    @classmethod
    def fit(cls, subspace: Subspace, described: Sequence[tuple[Array, float, Array]]) -> "Typical":
        cores, _, patterns = map(np.array, zip(*described, strict=True))
        middle = np.median(cores, axis=0)
        spread = MAD_TO_SIGMA * np.median(np.abs(cores - middle), axis=0)
        components = max(1, min(PATTERN_COMPONENTS, len(cores) // 8, patterns.shape[1] // 2))
        pca = fit_smpca(Samples.in_memory(patterns), FitSettings(ranks=(components,)))
        return cls(subspace, middle, np.maximum(spread, 1e-3 * spread.max() + 1e-9), pca)

    def distances(self, sample: Array) -> tuple[float, float, float]:
        """In the order of DISTANCES."""
        core, outside, pattern = describe(self.subspace, sample)
        inside = np.linalg.norm((core - self.middle) / self.spread)
        unusual = np.linalg.norm(pattern - self.patterns.expand(self.patterns.project(pattern[None])))
        return float(inside), outside, float(unusual)


def robust_scores(distances: Array) -> Array:
    """Standardise each column of distances by its median and MAD, on the nearly normal 2/3 power."""
    values = distances ** (2 / 3)
    middle = np.median(values, axis=0)
    spread = MAD_TO_SIGMA * np.median(np.abs(values - middle), axis=0)
    # The floor keeps rounding, or a folder of near copies, from making outliers.
    return (values - middle) / np.maximum(spread, 0.02 * middle + 1e-3)
