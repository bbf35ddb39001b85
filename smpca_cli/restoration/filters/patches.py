"""The patch filter: overlapping patches, their SMPCA cores, a Wiener filter a cluster, and the average."""

from dataclasses import dataclass
from functools import cached_property
from math import isqrt

import numpy as np

from smpca_cli.algebra.tensors import Array
from smpca_cli.restoration.filters.learned import OPINION, PREDICTION, RESULT
from smpca_cli.restoration.filters.mixture import Mixture, log_likelihoods

PATCHES_AT_ONCE = 1024
MARGIN = 2  # mirrored cells around the image; more would repeat too much of the noise
TAPER = 2.2  # a patch knows its middle best


@dataclass(frozen=True)
class PatchFilter:
    atoms: Array  # (channel x side x side, entry): the kept products of the patch SMPCA's loadings
    channels: int
    mixture: Mixture

    @property
    def side(self) -> int:
        return isqrt(len(self.atoms) // self.channels)

    @cached_property
    def _taper(self) -> Array:
        return np.outer(*[np.kaiser(self.side, TAPER)] * 2).astype(np.float32).ravel()

    @cached_property
    def _tapered_atoms(self) -> Array:
        return np.ascontiguousarray(self.atoms.T * np.tile(self._taper, self.channels))

    def _corners(self, height: int, width: int, effort: int) -> Array:
        """A grid of patches that reaches every edge and, except for a prediction, another in its gaps."""
        step = {RESULT: 2, OPINION: 3, PREDICTION: self.side // 2}[effort]
        sizes = height - self.side, width - self.side
        grids = [[np.append(np.arange(0, size, step), size) for size in sizes]]
        if effort > PREDICTION:
            grids.append([np.arange(step // 2, size + 1, step) for size in sizes])
        return np.concatenate([np.add.outer(rows * width, columns).ravel() for rows, columns in grids])

    def apply(self, image: Array, variance: float, effort: int) -> tuple[Array, Array]:
        from smpca_cli.restoration.kernels.patches import gather, scatter

        (_, height, width), side, mixture = image.shape, self.side, self.mixture
        ends = (max(MARGIN, side - size) for size in (height, width))
        padded = np.pad(image, [(0, 0), *((MARGIN, end) for end in ends)], mode="symmetric")
        corners, coefficients = self._corners(padded.shape[1], padded.shape[2], effort), mixture.coefficients(variance)
        sums, shares = np.zeros_like(padded), np.zeros((2, *padded.shape[1:]), np.float32)
        for some in np.array_split(corners, -(-len(corners) // PATCHES_AT_ONCE)):
            cores = gather(padded, some, side) @ self.atoms
            freedom = mixture.shrink(
                cores, log_likelihoods(coefficients, cores, mixture.leading).argmax(axis=1), variance
            )
            scatter(sums, some, cores @ self._tapered_atoms, side)
            factors = np.stack([freedom / len(self.atoms), np.ones_like(freedom)], axis=1)
            scatter(shares, some, (factors.reshape(-1, 1) * self._taper).reshape(len(some), -1), side)
        inside = np.s_[:, MARGIN : MARGIN + height, MARGIN : MARGIN + width]
        own, weight = shares[inside]
        return sums[inside] / weight, own[None] / weight
