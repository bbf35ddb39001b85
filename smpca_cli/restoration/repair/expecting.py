"""What a whole picture should look like, as a blend of the others."""

import numpy as np

from smpca_cli.algebra.tensors import Array
from smpca_cli.restoration.repair.blending import TINY, shares_by_likeness

FITTED_PIXELS = 4000  # at least; a lattice of so many settles the weights


class Expectation:
    """Ridge regression on (picture, channel, height, width), with a constant for each channel.

    The products of the pictures are taken once. A fit subtracts those of the cells that it must ignore.
    """

    def __init__(self, pictures: Array) -> None:
        self.pictures = pictures
        self._stride = max(1, int(np.sqrt(pictures[0, 0].size / FITTED_PIXELS)))
        lattice = self._on_lattice(pictures)
        self._means = lattice.mean(axis=2)
        # (pixel, channel, picture), so that the cells to ignore are quick to gather
        self._cells = np.ascontiguousarray((lattice - self._means[..., None]).T)
        self._gram = self._products(self._cells)
        self._sums = self._cells.sum(axis=0, dtype=np.float64)

    def _on_lattice(self, cells: Array) -> Array:
        return cells[..., :: self._stride, :: self._stride].reshape(*cells.shape[:-2], -1)

    @staticmethod
    def _products(cells: Array) -> Array:
        rows = cells.reshape(-1, cells.shape[-1])
        return (rows.T @ rows).astype(np.float64)

    def guess(self, picture: Array, ignored: Array, *, own: int | None, ridge: float) -> Array:
        """The blend nearest to `picture` outside the boolean `ignored`, leaving out the picture numbered `own`.

        A larger `ridge` keeps the blend to the few most alike, so that it cannot bend towards a cover.
        """
        skipped = self._on_lattice(ignored)
        skipped = skipped & ~skipped.all()
        lost, count = self._cells[skipped], np.count_nonzero(~skipped)
        means = (self._sums - lost.sum(axis=0)) / count
        gram = self._gram - self._products(lost) - count * means.T @ means

        ours = self._on_lattice(picture).T
        level = ours[~skipped].mean(axis=0)
        ours = ((ours - level) * ~skipped[:, None]).ravel()
        products = ours @ self._cells.reshape(len(ours), -1)
        energies = np.maximum(gram.diagonal(), 1e-4 * self._gram.diagonal()) + count * TINY
        mismatches = 1 - products / np.sqrt(energies * (ours @ ours + count * TINY))
        if own is not None:
            mismatches[own] = np.inf
        used = np.flatnonzero(np.isfinite(mismatches))
        penalties = ridge * max(mismatches.min(), 1e-3) * energies[used] / shares_by_likeness(mismatches[used])
        weights = np.zeros(len(gram), np.float32)
        weights[used] = np.linalg.solve(gram[np.ix_(used, used)] + np.diag(penalties), products[used])
        constant = level - (means + self._means.T) @ weights
        return np.tensordot(weights, self.pictures, 1) + constant.astype(np.float32)[:, None, None]
