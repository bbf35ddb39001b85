"""A mixture of low-rank Gaussians over patch cores: how likely each cluster is, and its Wiener filter."""

from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise

import numpy as np

from smpca_cli.algebra.samples import split
from smpca_cli.algebra.tensors import Array

LEAST_GAIN = 0.1  # directions that would keep less are not worth their time


def _monomials(cores: Array) -> Array:
    """All products of up to two rows, so that every cluster's quadratic form is one matrix product."""
    size, count = cores.shape
    terms = np.empty((size * (size + 3) // 2 + 1, count), np.float32)
    row = 0
    for first in range(size):
        np.multiply(cores[first], cores[first:], out=terms[row : row + size - first])
        row += size - first
    terms[row:-1], terms[-1] = cores, 1
    return terms


def log_likelihoods(coefficients: Array, leading: Array) -> Array:
    """The (patch, cluster) log-likelihoods of (patch, leading entry) cores."""
    rows, result = np.ascontiguousarray(leading.T), np.empty((len(leading), len(coefficients)), np.float32)
    for span in split(range(len(leading)), 1200):
        part = slice(span.start, span.stop)
        np.matmul(_monomials(rows[:, part]).T, coefficients.T, out=result[part])
    return result


def by_cluster(cores: Array, labels: Array, clusters: int) -> tuple[Array, Array, list[Array]]:
    """The order that sorts cores by label, the sorted cores, and a view of each cluster's rows."""
    order = np.argsort(labels.astype(np.int16), kind="stable")
    ordered = cores.take(order, axis=0)
    edges = [0, *np.bincount(labels, minlength=clusters).cumsum().tolist()]
    return order, ordered, [ordered[start:stop] for start, stop in pairwise(edges)]


@dataclass(frozen=True)
class Mixture:
    shares: Array  # (cluster,)
    means: Array  # (cluster, entry)
    directions: Array  # (cluster, entry, rank), orthonormal
    signal: Array  # (cluster, rank): the variance along each direction, largest first
    leading: int  # how many core entries decide a patch's cluster

    @cached_property
    def _leading_eigensystem(self) -> tuple[Array, Array]:
        top = self.directions[:, : self.leading].astype(np.float64)
        values, vectors = np.linalg.eigh((top * self.signal[:, None]) @ top.mT)
        return np.maximum(values, 0), vectors

    def coefficients(self, variance: float) -> Array:
        """Each cluster's log-likelihood under noise of `variance`, as weights of the monomials."""
        values, vectors = self._leading_eigensystem
        # Below this floor, float32 could not resolve the quadratic forms.
        values = values + max(variance, 1e-5)
        precision, means = (vectors / values[:, None]) @ vectors.mT, self.means[:, : self.leading]
        linear = (precision @ means[..., None])[..., 0]
        constant = np.log(self.shares) - (np.log(values).sum(axis=1) + (linear * means).sum(axis=1)) / 2
        rows, columns = np.triu_indices(self.leading)
        quadratic = precision[:, rows, columns] * np.where(rows == columns, -0.5, -1)
        return np.column_stack([quadratic, linear, constant]).astype(np.float32)

    def shrink(self, cores: Array, labels: Array, variance: float) -> tuple[Array, Array]:
        """Filter (patch, entry) cores, each by its cluster. Also returns each patch's sum of gains."""
        gains = self.signal / (self.signal + np.float32(variance))
        gains *= gains > LEAST_GAIN
        order, ordered, groups = by_cluster(cores, labels, len(gains))
        for group, mean, directions, gain, rank in zip(
            groups, self.means, self.directions, gains, np.count_nonzero(gains, axis=1), strict=True
        ):
            if len(group):
                group -= mean
                np.matmul(group @ directions[:, :rank] * gain[:rank], directions[:, :rank].T, out=group)
                group += mean
        result = np.empty_like(cores)
        result[order] = ordered
        return result, gains.sum(axis=1)[labels]
