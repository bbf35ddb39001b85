"""What speaks for a pixel being covered, given what the other pictures say it should be."""

import numpy as np

from smpca_cli.algebra.tensors import Array
from smpca_cli.restoration.repair.smoothing import blurred, grown

NAMES = (
    *("surprise", "signed surprise", "colour surprise", "likeness of detail", "chance"),
    *("surprise nearby", "chance nearby"),
    *("surprise around", "signed surprise around", "colour surprise around", "likeness around", "chance around"),
    *("surprise within edges", "signed within edges", "colour within edges", "likeness within edges"),
    *("chance within edges", "chance far around", "new edge", "new edges on the outline", "outline"),
    *("miss", "usual miss", "brightness", "expected brightness", "detail", "expected detail"),
    *("usual miss of the picture", "has colour", "difficulty", "others suspected here", "usual rarity here"),
    *("rarity", "rarity in standard light", "rarity within edges", "rarity of the picture"),
    *("free miss nearby", "free miss within edges"),
)
AREA_NAMES = (
    *NAMES,
    *("pixels", "share of the picture", "share on the border", "share on the outline", "share of its box"),
    *("mean chance", "share that is sure", "sure pixels of the picture", "new edge on the outline"),
    *("chance on the outline", "surprise outside", "rarity outside"),
)
SURE = 0.9
NEARBY, AROUND, WITHIN_EDGES, FAR = 1.2, 4.0, 12.0, 10.0  # reaches, in pixels
FAINT = 0.002  # of the range: half a level of 8 bits, under which a miss means nothing
DARK, STEEP = 0.05, 8.0  # a miss grows with the guess's brightness above this floor, and so much more with its slope
EDGE = 3.0  # a step of so many usual ones lets through 1 / e


def _steps(plane: Array) -> Array:
    """(2, height, width): the size of the step from the cell above, and from the one to the left."""
    steps = np.zeros((2, *plane.shape), np.float32)
    np.subtract(plane[1:], plane[:-1], out=steps[0, 1:])
    np.subtract(plane[:, 1:], plane[:, :-1], out=steps[1, :, 1:])
    return np.abs(steps, out=steps)


def _typical(plane: Array) -> float:
    """About the median."""
    cells = np.sort(plane[::3, ::3], axis=None)
    return float(cells[len(cells) // 2])


def _scale_of_misses(expected: Array) -> Array:
    return blurred(DARK + np.maximum(expected, 0) + STEEP / 2 * _steps(expected).sum(axis=0), reach=2.0)


def relative_misses(picture: Array, guess: Array) -> Array:
    """(height, width): the guess's misses, over those that its brightness, its slopes and its other misses foretell."""
    misses = np.abs((picture - guess).mean(axis=0))
    scale = _scale_of_misses(guess.mean(axis=0))
    return (misses + FAINT) / (scale * _typical(misses / scale) + FAINT)


def cues_of(picture: Array, guess: Array, *, places: Array, rarity: Array, free_miss: Array, chance: Array) -> Array:
    """(cue, height, width), in the order of NAMES, for planes on about [0, 1].

    `places` is (3, height, width): the usual relative miss at each place, the share of pictures suspected there, and
    their usual rarity. `rarity` is the picture's own two. `free_miss` is what remains when the guess may bend
    towards the suspect pixels too, which tells a highlight from a cover. `chance` is the last round's.
    """
    cues = np.empty((len(NAMES), *chance.shape), np.float32)
    seen, expected = picture.mean(axis=0), guess.mean(axis=0)
    miss, scale = seen - expected, _scale_of_misses(expected)
    size = np.abs(miss)
    level = _typical(size / scale)
    usual = (scale * level + FAINT) * places[0]
    cues[0] = np.log1p(np.square(miss / usual)) / 2
    cues[1] = np.copysign(cues[0], miss)
    steps = _steps(miss)
    cues[2] = 0
    if len(picture) > 1:
        tint = picture - guess - miss
        steps += sum(map(_steps, tint)) / len(tint)
        tint = np.sqrt(np.square(tint).mean(axis=0))
        cues[2] = np.log1p(np.square(tint / (_typical(tint) + FAINT))) / 2

    both = np.stack([seen, expected])
    ours, theirs = both - blurred(both, reach=NEARBY)
    energies = blurred(np.stack([ours * ours, theirs * theirs, ours * theirs]), reach=2.0)
    energies[:2] += FAINT**2
    cues[3], cues[4] = energies[2] / np.sqrt(energies[0] * energies[1]), chance
    cues[5:7], cues[7:12] = blurred(cues[0:5:4], reach=NEARBY), blurred(cues[:5], reach=AROUND)

    # The edge of a cover is a step in the miss. Evidence spreads up to it, and no further.
    steps /= scale * _typical(steps.sum(axis=0) / scale) + FAINT
    down, across = np.exp(-np.square(steps / EDGE))
    cues[12:17] = blurred(cues[:5], reach=WITHIN_EDGES, edges=(down, across))
    steps, outline = np.log1p(steps), _steps(chance)
    cues[17], on_outline, length = blurred(
        np.stack([chance, (steps * outline).sum(axis=0), outline.sum(axis=0)]), reach=FAR
    )
    cues[18], cues[19], cues[20] = (
        blurred(steps.sum(axis=0), reach=NEARBY),
        on_outline / (length + 1e-3),
        np.sqrt(length),
    )

    cues[21], cues[22], cues[23:25] = np.log(size + FAINT), np.log(usual), both.clip(-0.5, 1.5)
    cues[25:27], cues[27], cues[28] = np.log(energies[:2]) / 2, np.log(level + FAINT), len(picture) > 1
    cues[29], cues[30:32], cues[32:34] = np.log(places[0]), places[1:], rarity
    free_miss = np.log((free_miss + usual) / (size + usual))
    cues[34::3] = blurred(np.stack([rarity[1], free_miss]), reach=WITHIN_EDGES, edges=(down, across))
    cues[35], cues[36] = _typical(rarity[1]), blurred(free_miss, reach=NEARBY)
    return cues


def area_cues(cues: Array, chance: Array, labels: Array, boxes: list[tuple[slice, slice]]) -> Array:
    """(cue, area), in the order of AREA_NAMES. `labels` numbers the areas from 1, and `boxes` bound them."""
    cells = np.flatnonzero(labels)
    cells = cells[np.argsort(labels.ravel()[cells], kind="stable")]
    sizes = np.bincount(labels.ravel()[cells])[1:]

    def means(planes: Array) -> Array:
        inside = planes.reshape(*planes.shape[:-2], -1).take(cells, axis=-1).astype(np.float32, copy=False)
        return np.add.reduceat(inside, np.cumsum(sizes) - sizes, axis=-1) / sizes

    border, sure = np.ones(labels.shape, bool), chance > SURE
    border[1:-1, 1:-1] = False
    outline = grown(labels == 0, steps=2)
    on_outline = means(outline) + 1e-3
    outside = blurred(np.stack([cues[0], cues[33], np.ones_like(chance)]) * (labels == 0), reach=AROUND)
    box_sizes = [(rows.stop - rows.start) * (columns.stop - columns.start) for rows, columns in boxes]
    return np.vstack(
        [
            means(cues),
            [
                np.log(sizes),
                np.sqrt(sizes / labels.size),
                means(border) * np.sqrt(sizes),
                on_outline,
                sizes / box_sizes,
            ],
            [means(chance), means(sure), np.full(len(sizes), np.log1p(np.count_nonzero(sure)))],
            means(np.stack([cues[18], chance, *outside[:2] / outside[2]]) * outline) / on_outline,
        ],
        dtype=np.float32,
    )
