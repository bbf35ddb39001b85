"""The spectrum of an evened picture's noise: how much of the floor of its quiet places is noise, band by band.

From the finest band of frequency to the coarsest, noise is taken to stay level, and doubt says what share of the
floor's rise over that level is noise too. White noise is the case where no share is.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from smpca_cli.algebra.tensors import Array
from smpca_cli.restoration.noise.blocks import STEP, TINY, Blocks, blocks_of, quantiles
from smpca_cli.restoration.noise.description import ROUNDING, Gain
from smpca_cli.restoration.noise.doubt import Cues, correlation, question
from smpca_cli.restoration.noise.level import level_between_strokes
from smpca_cli.restoration.noise.spectrum import RING_OF, RINGS, at_half_size, neighbour_misses
from smpca_cli.restoration.planes import halved

SIZES, SMALLEST = 3, 20  # a picture is halved up to twice, while it stays this large
BANDS = 5 + SIZES - 1  # the five rings from the finest, then the lowest ring of each smaller size
BRIGHTNESS, COLOUR = range(2)  # the two kinds of channel
TRIAL_THRESHOLD, TRIAL_BLOCKS = 7.5, 1200  # the quick filter's threshold, and the blocks that it is tried on
MOST_EXCESS = 1.0  # quiet places understate noise that is uneven, or that a camera or JPEG has smoothed there
BY_CHANCE = 1.3  # the quietest small squares may understate even noise so many times
LEVEL_RISE = 1.3  # believed noise that rises by less from the finest band to the others is white


def sizes_for(height: int, width: int) -> int:
    return 1 + sum(min(height, width) >> halvings >= SMALLEST for halvings in range(1, SIZES))


def by_kind(values: Array) -> Array:
    """(channel, ...) values as (kind, ...). A gray picture's colour repeats its brightness."""
    return np.stack([values[0], values[-2:].mean(axis=0)])


@dataclass(frozen=True)
class Floors:
    spectra: Array  # (size, channel, 64)
    levels: Array  # (kind, band), scaled so that white noise has the same in all
    cues: dict[str, Array]  # each (kind, band)
    mean_gain: float


def _ring_cues(blocks: Blocks) -> dict[str, Array]:
    """Each (kind, ring): how the energy is spread over the picture, and what a trial of the filter removes."""
    floor, usable = blocks.floor + np.float32(ROUNDING / 4), np.flatnonzero(blocks.usable)
    levels = by_kind(floor @ RINGS)
    some, quiet = usable[:: len(usable) // TRIAL_BLOCKS | 1], blocks.quiet[:: len(blocks.quiet) // 300 | 1]
    local = np.sort(blocks.smoothed(by_kind(blocks.rings)).reshape(2, 5, -1)[..., some], axis=-1) + ROUNDING / 4
    energy = blocks.energy.reshape(len(floor), -1, 64)
    tried = energy[:, some] / floor[:, None]
    removed = tried * (tried < TRIAL_THRESHOLD)
    left = np.log1p((tried[0] - removed[0]) @ RINGS[:, :3].sum(axis=1))
    removed = by_kind(RINGS.T @ removed.mT)
    calm = np.minimum(energy[:, quiet] / floor[:, None], 30)
    calm_rings = RINGS.T @ calm.mT + 0.05
    return {
        "unevenness": np.log(np.log(local[..., len(some) // 2] / local[..., len(some) // 16]) + 0.1),
        "mean over floor": np.log(np.log1p(by_kind(blocks.mean_energy @ RINGS) / levels)),
        "patchiness": by_kind(np.log(calm_rings).std(axis=-1)),
        "peakedness": np.log(by_kind((RINGS.T @ np.square(calm).mT / np.square(calm_rings)).mean(axis=-1)) + 0.5),
        "trial removes": np.log(removed.mean(axis=-1) + 0.1),
        "residue shows edges": correlation(removed, left),
        "direction": np.log(np.log(levels) - by_kind(np.log(floor) @ RINGS) + 0.03),
        "floor over quietest": np.arcsinh(np.log(levels / local[..., len(some) // 16])),
        "colour follows brightness": correlation(*by_kind(np.log(calm_rings)))[None].repeat(2, axis=0)
        * (len(floor) > 1),
    }


def cell_cues(plane: Array, unmeasured: Array | None, floor: Array) -> dict[str, float]:
    """Print and drawings are as even as noise from block to block, but blank between their strokes."""
    rows = np.arange(1, len(plane) - 1, plane.size // 8000 + 1)
    misses = np.square(
        plane[rows, 1:-1] - (plane[rows - 1, 1:-1] + plane[rows + 1, 1:-1] + plane[rows, 2:] + plane[rows, :-2]) / 4
    )
    if unmeasured is not None and not unmeasured[rows, 1:-1].all():
        misses = misses[~unmeasured[rows, 1:-1]]
    # A third of a Gaussian's squares lie under 0.186 of its variance, and nine tenths under 2.71.
    quiet, loud = np.log(np.divide(quantiles(misses, 1 / 3, 0.9), (0.186, 2.71)) + ROUNDING)
    return {"absence": min(np.log(neighbour_misses(floor) + ROUNDING) - quiet, 7), "tails": np.arcsinh(loud - quiet)}


def _blockiness(blocks: Blocks) -> float:
    """JPEG leaves the blocks on its own grid smoother than those across it."""
    fine = np.log(blocks.rings[0, 4] + ROUNDING / 4)
    on_grid, across = fine[::2, ::2], fine[1::2, 1::2]
    return float(np.tanh(across.mean() - on_grid.mean())) if across.size else 0.0


def _sized_blocks(planes: Array, unmeasured: Array | None, gain: Gain, sizes: int) -> list[Blocks]:
    found = []
    for size in range(sizes):
        if size:
            planes = halved(planes)
            unmeasured = None if unmeasured is None else halved(unmeasured[None].astype(np.float32))[0] > 0
        found.append(blocks := blocks_of(planes, unmeasured, step=STEP))
        if gain.spread > 1:
            blocks.energy[...] /= gain.at(blocks.means[0])[..., None]
    return found


def _in_bands(by_size: list[Array]) -> Array:
    """(kind, band) from each size's (kind, ring). Sizes that a small picture lacks repeat its last."""
    lowest = [by_size[min(size, len(by_size) - 1)][:, :1] for size in range(1, SIZES)]
    return np.concatenate([by_size[0][:, ::-1], *lowest], axis=1)


def floors_of(planes: Array, unmeasured: Array | None, gain: Gain, sizes: int, known: Cues) -> Floors:
    """Of evened (channel, height, width) planes in opponent colours, at so many `sizes`. Some cues are `known`."""
    blocks = _sized_blocks(planes, unmeasured, gain, sizes)
    spectra = np.array([each.floor for each in blocks])
    # No noise rises again towards the finest frequencies. A colour mosaic or a halftone does, and is the picture's.
    square = spectra[0].reshape(-1, 8, 8)
    square[:, 0, 0] = np.inf
    np.minimum(square, 3 * np.minimum.accumulate(np.minimum.accumulate(square, axis=1), axis=2), out=square)
    square[:, 0, 0] = 0
    small, finest = level_between_strokes(planes[0], unmeasured, gain), float(spectra[0, 0] @ RINGS[:, 4])
    spectra[0, 0, RING_OF == 4] *= min(BY_CHANCE * (small.energy + ROUNDING / 4) / finest, 1)
    blocks[0].floor[...] = spectra[0]
    levels = _in_bands([by_kind(spectrum @ RINGS) * 4**size for size, spectrum in enumerate(spectra)])
    by_size, logs = [_ring_cues(each) for each in blocks], np.log(levels + ROUNDING / 4)
    cues: dict[str, Any] = {name: _in_bands([each[name] for each in by_size]) for name in by_size[0]}
    slopes = np.diff(logs, axis=1)
    cues |= {
        "level": logs,
        "rise to the next band": np.arcsinh(np.concatenate([slopes, slopes[:, -1:]], axis=1)),
        "colour over brightness": np.arcsinh(logs[COLOUR] - logs[BRIGHTNESS]),
        "is colour": np.arange(2.0)[:, None],
        "band": np.arange(float(BANDS)),
        "picture is gray": float(len(planes) == 1),
        "unevenness of the middle bands": cues["unevenness"][:, 2:4].mean(axis=1, keepdims=True),
        "direction of the middle bands": cues["direction"][:, 1:4].mean(axis=1, keepdims=True),
        "finest rise": np.arcsinh(3 * slopes[:, :1]),
        "coarse rise": np.arcsinh(logs[:, 5:6] - logs[:, 3:4]),
        "tilt": np.arcsinh(logs[:, 3:4] - logs[:, 1:2]),
        "blocks": np.log(min(blocks[0].usable.sum(), 4000)),
        "blockiness": _blockiness(blocks[0]),
        "flatness between strokes": np.log(small.flatness + 0.1),
        "floor over that between strokes": np.arcsinh(np.log((finest + ROUNDING / 4) / (small.energy + ROUNDING / 4))),
        "1": 1.0,
    }
    cues |= cell_cues(planes[0], unmeasured, spectra[0, 0]) | dict(known)
    mean_gain = float(gain.at(blocks[0].means[0][blocks[0].usable]).mean()) if gain.spread > 1 else 1.0
    return Floors(spectra, levels, {name: np.broadcast_to(cue, levels.shape) for name, cue in cues.items()}, mean_gain)


def believed_levels(levels: Any, is_colour: Any, share: Callable[[int, int, dict[str, Any]], Any], xp: Any) -> Any:
    """The (kind, band) noise under the floors' `levels`, as nested lists.

    `share` takes a kind, a band, and the cues that depend on earlier answers. It gives the share of the rise that is
    noise, and that of MOST_EXCESS. `xp` is NumPy, or PyTorch when the doubt is fitted on many pictures at once.
    """
    believed = [[0.0] * BANDS, [0.0] * BANDS]
    for kind in (COLOUR, BRIGHTNESS):
        base, trust = 0 * levels[kind][0], 1 + 0 * levels[kind][0]
        for band in range(BANDS):
            floor = levels[kind][band]
            # Noise that shows in colour is in brightness too, as far as that has room for it.
            base = xp.minimum(xp.maximum(base, is_colour * believed[COLOUR][band]), floor)
            cues = {"rise": xp.arcsinh(xp.log((floor + ROUNDING / 4) / (base + ROUNDING / 4))), "trust so far": trust}
            of_rise, excess = share(kind, band, cues)
            believed[kind][band] = base = base + of_rise * (1 + MOST_EXCESS * excess) * (floor - base)
            trust = base / (floor + TINY)
    return believed


def spectra_of(floors: Floors, believed: Array) -> Array:
    """The (size, channel, 64) noise that has the `believed` (kind, band) levels, in the floors' own directions."""
    sizes, channels = floors.spectra.shape[:2]
    own = believed[: min(channels, 2)]
    if own[:, :4].max() < LEVEL_RISE * own[:, 0].min() and own.max() < LEVEL_RISE**4 * own[:, 0].min():
        white = own[-1, :3] @ [0.4, 0.4, 0.2]  # about their numbers of cosines, less for the one with most texture
        return np.ones_like(floors.spectra) * (white / 4.0 ** np.arange(sizes)).astype(np.float32)[:, None, None]
    kinds = np.minimum(np.arange(channels), 1)
    rings, floor_rings = believed[kinds, 4::-1], floors.levels[kinds, 4::-1]
    # The more of a ring is noise, the more its differences between directions and channels are the noise's.
    trust = np.square(np.minimum(rings / floor_rings, 1))[:, RING_OF]
    spectra = [rings[:, RING_OF] * (1 + trust * (floors.spectra[0] / floor_rings[:, RING_OF] - 1))]
    for size in range(sizes):
        if size:
            spectra.append(np.array([at_half_size(channel) for channel in spectra[-1]]))
            spectra[size][:, RING_OF == 0] = believed[kinds, 4 + size, None] / 4**size
        spectra[size][:, 0] = spectra[size][:, [1, 8]].mean(axis=1)
    return np.array(spectra, np.float32) + np.float32(TINY)


def believed_spectra(floors: Floors) -> tuple[Array, Array]:
    """Two (size, channel, 64) noises: all that may be noise, and what is believed."""
    asked, zero = question("spectrum"), np.zeros_like(floors.levels)
    fixed = np.stack([floors.cues.get(name, zero) for name in asked.cues], axis=-1) @ asked.mixing
    rows = dict(zip(asked.cues, asked.mixing, strict=True))

    def share(kind: int, band: int, cues: Cues) -> list[float]:
        return asked.from_sums(fixed[kind, band] + sum(cue * rows.get(name, 0) for name, cue in cues.items())).tolist()

    believed = np.array(believed_levels(floors.levels.tolist(), floors.spectra.shape[1] > 1, share, np))
    # Where the middle band was doubted, it may all be noise. What climbs on below that is the picture.
    doubt = np.square(np.maximum(1 - 1.5 * believed[:, 2:3] / floors.levels[:, 2:3], 0))
    possible = np.minimum(floors.levels, 2 * floors.levels[:, 2:3])
    spectra = spectra_of(floors, believed)
    if not doubt.any():
        return spectra, spectra
    return np.maximum(spectra_of(floors, believed + doubt * np.maximum(possible - believed, 0)), spectra), spectra
