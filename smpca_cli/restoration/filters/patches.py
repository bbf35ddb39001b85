"""The patch filter: overlapping patches, their SMPCA cores, a Wiener filter a cluster, and the average."""

from dataclasses import dataclass
from math import isqrt

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from smpca_cli.algebra.samples import split
from smpca_cli.algebra.tensors import Array
from smpca_cli.restoration.filters.mixture import Mixture, log_likelihoods

PATCHES_AT_ONCE = 5000
MARGIN = 2  # mirrored cells around the image; more would repeat too much of the noise
TAPER = 2.2  # a patch knows its middle best


def _overlap_add(total: Array, patches: Array) -> None:
    """Add (plane, side, side, row, column) patches to (plane, phase, phase, row, column) sums."""
    planes, side, _, rows, columns = patches.shape
    stride = total.shape[1]
    blocks = patches.reshape(planes, side // stride, stride, side // stride, stride, rows, columns)
    for down, across in np.ndindex(side // stride, side // stride):
        total[..., down : down + rows, across : across + columns] += blocks[:, down, :, across]


@dataclass(frozen=True)
class PatchFilter:
    atoms: Array  # (channel x side x side, entry): the kept products of the patch SMPCA's loadings
    channels: int
    mixture: Mixture

    @property
    def side(self) -> int:
        return isqrt(len(self.atoms) // self.channels)

    def _sums(self, image: Array, variance: float, coefficients: Array, stride: int) -> Array:
        """Tapered sums over one grid of patches: each channel, then the own share, then the weight."""
        side, channels, mixture = self.side, self.channels, self.mixture
        windows = sliding_window_view(image, (side, side), axis=(1, 2))[:, ::stride, ::stride]
        rows, columns = windows.shape[1:3]
        taper = np.outer(*[np.kaiser(side, TAPER)] * 2).astype(np.float32).reshape(-1, 1)
        tapered = self.atoms * np.tile(taper, (channels, 1))
        reach = side // stride - 1
        total = np.zeros((channels + 2, stride, stride, rows + reach, columns + reach), np.float32)
        for strip in split(range(rows), max(1, PATCHES_AT_ONCE // columns)):
            patches = windows[:, strip.start : strip.stop].transpose(0, 3, 4, 1, 2)
            cores = patches.reshape(len(self.atoms), -1).T @ self.atoms
            labels = log_likelihoods(coefficients, cores[:, : mixture.leading]).argmax(axis=1)
            cores, freedom = mixture.shrink(cores, labels, variance)
            planes = np.empty((channels + 2, side * side, len(cores)), np.float32)
            np.matmul(tapered, cores.T, out=planes[:channels].reshape(len(tapered), -1))
            np.multiply(taper, freedom / len(self.atoms), out=planes[-2])
            planes[-1] = taper
            _overlap_add(total[..., strip.start :, :], planes.reshape(-1, side, side, len(strip), columns))
        return total.transpose(0, 3, 1, 4, 2).reshape(channels + 2, (rows + reach) * stride, -1)

    def apply(self, image: Array, variance: float, final: bool) -> tuple[Array, Array]:
        # Two interleaved grids of stride 2 do as well as stride 1, for half the work.
        stride, shifts = (2, (0, 1)) if final else (self.side // 2, (0,))
        _, height, width = image.shape
        ends = (max(MARGIN + stride - 1, self.side - size) for size in (height, width))
        padded = np.pad(image, [(0, 0), *((MARGIN, end) for end in ends)], mode="symmetric")
        coefficients = self.mixture.coefficients(variance)
        sums = np.zeros((self.channels + 2, height, width), np.float32)
        for shift in shifts:
            grid = self._sums(padded[:, shift:, shift:], variance, coefficients, stride)
            sums += grid[:, MARGIN - shift :, MARGIN - shift :][:, :height, :width]
        return sums[:-2] / sums[-1], sums[-2:-1] / sums[-1]
