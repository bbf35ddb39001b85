"""Learning the patch filter from pseudo-images: an SMPCA of the patches, then clusters of its cores."""

from dataclasses import dataclass
from functools import partial

import numpy as np

from smpca_cli.algebra.runners import Runner
from smpca_cli.algebra.samples import Samples, add_up, split
from smpca_cli.algebra.tensors import Array
from smpca_cli.methods.engine import fit_smpca
from smpca_cli.methods.subspace import FitSettings, Subspace
from smpca_cli.restoration.filters.mixture import Mixture, cluster_order, log_likelihoods
from smpca_cli.restoration.filters.patches import PatchFilter

PATCHES_A_TASK, SUBSPACE_PATCHES = 12_000, 4000
CELLS_A_CLUSTER = 6000  # pixels of training image that one more cluster needs
SPARE_ATOMS = 16
SIDE = 8


@dataclass(frozen=True)
class Effort:
    clusters: int
    leading: int
    passes: int
    pass_patches: int  # for each cluster, in each pass that finds the clusters
    last_patches: int  # for each cluster, in the pass that measures them


ROUGH = Effort(clusters=16, leading=16, passes=3, pass_patches=800, last_patches=1500)
FULL = Effort(clusters=96, leading=32, passes=6, pass_patches=500, last_patches=1500)


def _draw(images: list[Array], count: int, rng: np.random.Generator) -> Array:
    """Random patches as a stored batch, from each image in proportion to its size."""
    from smpca_cli.restoration.kernels.patches import gather

    sizes = np.array([image[0].size for image in images])
    patches = []
    shares = rng.multinomial(count, sizes / sizes.sum())
    for image, places in zip(images, np.split(rng.random((2, count)), shares.cumsum()[:-1], axis=1), strict=True):
        if min(image.shape[1:]) < SIDE:
            image = np.pad(image, ((0, 0), (0, SIDE), (0, SIDE)), mode="symmetric")
        rows, columns = (places * (np.array(image.shape[1:]) - SIDE + 1)[:, None]).astype(np.int64)
        patches.append(gather(image, rows * image.shape[2] + columns, SIDE))
    return np.concatenate(patches).reshape(count, -1, SIDE, SIDE)


def _patch_subspace(images: list[Array], runner: Runner) -> Subspace:
    """The SMPCA of the images' patches, at full rank."""
    patches = _draw(images, SUBSPACE_PATCHES, np.random.default_rng(0))
    return fit_smpca(Samples.in_memory(patches, runner), FitSettings(ranks=(SIDE, SIDE, len(images[0]))))


def _atoms(patches: Array, subspace: Subspace, variance: float, leading: int) -> Array:
    """The separable atoms, strongest first: those above the noise, and a few for rare patches."""
    height, width, channel = subspace.loadings
    atoms = np.kron(channel, np.kron(height, width)).astype(np.float32)
    cores = patches.reshape(len(patches), -1) @ atoms
    count = max(leading, int((cores.var(axis=0) > 1.03 * variance).sum()) + SPARE_ATOMS)
    return np.ascontiguousarray(atoms[:, np.argsort(-np.square(cores).mean(axis=0))[:count]])


def _first_labels(cores: Array, clusters: int, rng: np.random.Generator) -> Array:
    """k-means on the strongest entries after brightness, with contrast compressed."""
    features = cores[:, 1:12] / np.sqrt(np.linalg.norm(cores[:, 1:12], axis=1, keepdims=True) + 1e-9)
    means = features[rng.choice(len(features), clusters, replace=False)]
    for _ in range(6):
        labels = (features @ means.T - np.square(means).sum(axis=1) / 2).argmax(axis=1)
        counts, totals, _ = _moments(features, labels, means)
        means += totals / np.maximum(counts, 1)[:, None]
    return labels


def _moments(cores: Array, labels: Array, origins: Array) -> tuple[Array, Array, Array]:
    """Each cluster's count, sum and scatter about its origin: one nearby keeps float32 accurate."""
    clusters = len(origins)
    counts, totals, squares = np.zeros(clusters), np.zeros((clusters, cores.shape[1])), []
    ends = np.bincount(labels, minlength=clusters).cumsum()
    for cluster, group in enumerate(np.split(cores.take(cluster_order(labels), axis=0), ends[:-1])):
        group -= origins[cluster]
        counts[cluster], totals[cluster] = len(group), group.sum(axis=0)
        squares.append(group.T @ group)
    return counts, totals, np.array(squares, dtype=np.float64)


def _debiased(eigenvalues: Array, aspect: Array) -> Array:
    """Signal variances from sample eigenvalues, both in units of the noise, by the spiked model.

    Eigenvalues inside the noise's own spread count as zero; the rest are discounted by how well their
    eigenvectors can be known from `1 / aspect` samples a dimension.
    """
    middle = eigenvalues - 1 - aspect
    spike = np.maximum((middle + np.sqrt(np.maximum(middle**2 - 4 * aspect, 0))) / 2, 1e-9)
    alignment = np.clip((1 - aspect / spike**2) / (1 + aspect / spike), 0, 1)
    return np.where(eigenvalues > (1 + np.sqrt(aspect)) ** 2, spike * alignment, 0)


def _mixture(moments: tuple[Array, ...], origins: Array, variance: float, leading: int, last: bool) -> Mixture:
    filled = moments[0] >= min(30, moments[0].max())
    counts, totals, squares = (moment[filled] for moment in moments)
    means = totals / counts[:, None]
    values, vectors = np.linalg.eigh(squares / counts[:, None, None] - means[:, :, None] * means[:, None])
    values, vectors = values[:, ::-1] / variance, vectors[:, :, ::-1]
    signal = variance * (_debiased(values, means.shape[1] / counts[:, None]) if last else np.maximum(values - 1, 0))
    rank = max(1, int((signal > 0).sum(axis=1).max()))
    directions = (vectors * (signal > 0)[:, None])[:, :, :rank]
    single = [
        array.astype(np.float32)
        for array in (counts / counts.sum(), origins[filled] + means, directions, signal[:, :rank])
    ]
    return Mixture(single[0], single[1], single[2], single[3], leading)


def _pass_moments(
    images: list[Array],
    atoms: Array,
    coefficients: Array,
    origins: Array,
    leading: int,
    seed: tuple[int, ...],
) -> tuple[Array, ...]:
    """Moments of fresh patches. Labels are drawn: taking the likeliest would sort the noise into clusters."""
    rng = np.random.default_rng(seed)
    cores = _draw(images, PATCHES_A_TASK, rng).reshape(PATCHES_A_TASK, -1) @ atoms
    likelihoods = log_likelihoods(coefficients, cores, leading)
    likelihoods -= np.log(rng.standard_exponential(likelihoods.shape, dtype=np.float32) + 1e-20)
    return _moments(cores, likelihoods.argmax(axis=1), origins)


def fit_patches(images: list[Array], variance: float, effort: Effort, runner: Runner) -> tuple[PatchFilter, Subspace]:
    """Learn from pseudo-images whose noise has `variance`. Also returns the SMPCA of the patches."""
    rng, channels = np.random.default_rng(0), len(images[0])
    patches = _draw(images, PATCHES_A_TASK, rng)
    subspace = _patch_subspace(images, runner)
    atoms = _atoms(patches, subspace, variance, effort.leading)

    clusters = int(np.clip(sum(image[0].size for image in images) // CELLS_A_CLUSTER, 8, effort.clusters))
    cores = patches.reshape(len(patches), -1) @ atoms[:, : effort.leading]
    origins = np.tile(cores.mean(axis=0), (clusters, 1))
    moments = _moments(cores, _first_labels(cores, clusters, rng), origins)
    mixture = _mixture(moments, origins, variance, effort.leading, last=False)
    for number in range(effort.passes + 1):
        last = number == effort.passes
        count = clusters * (effort.last_patches if last else effort.pass_patches)
        used = atoms if last else np.ascontiguousarray(atoms[:, : effort.leading])
        origins = np.pad(mixture.means, ((0, 0), (0, used.shape[1] - effort.leading)))
        task = partial(_pass_moments, images, used, mixture.coefficients(variance), origins, effort.leading)
        seeds = [(number, span.start) for span in split(range(count), PATCHES_A_TASK)]
        mixture = _mixture(add_up(runner.map(task, seeds)), origins, variance, effort.leading, last)
    return PatchFilter(atoms, channels, mixture), subspace
