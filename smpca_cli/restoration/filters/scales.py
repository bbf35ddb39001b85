"""Removing described noise from a picture: tile by tile, with smaller sizes supplying the low frequencies."""

from collections.abc import Callable
from functools import partial

import numpy as np

from smpca_cli.algebra.runners import Runner
from smpca_cli.algebra.tensors import Array
from smpca_cli.restoration.filters.groups import Canvas, GroupNoise
from smpca_cli.restoration.filters.learned import OPINION, Filter
from smpca_cli.restoration.noise.description import Noise
from smpca_cli.restoration.noise.spectrum import RINGS
from smpca_cli.restoration.planes import halved, replace_tiles, to_opponents

BRIGHTNESS, COLOUR = slice(0, 1), slice(1, 3)
T = dict(
    c1=13,
    cc1=8,
    cc2=1,
    w1=6,
    lam=0.7,
    wc=0.9,
    n=32,
    win=24,
    wwin=32,
    flat=2.3,
    q1=9,
    q2=1,
    mix=0.5,
    ws=2,
    soft=4,
    soft2=1,
    c2=0,
    w2=8,
    sc=((1, 2), (1, 1.5), (1, 1.4)),
    wc2=1,
    lam2=1.05,
    again=0,
    lam3=0.6,
    rem=0,
)


def _quickly(canvas: Canvas) -> Array:
    alone = canvas.groups(1)
    return canvas.shrunk(alone, T["q1"])


def _by_threshold(canvas: Canvas) -> Array:
    # Quiet places understate a camera's noise, hence the high threshold. A Wiener pass would keep blotches.
    groups = canvas.groups(T["n"])
    pilot = canvas.shrunk(groups, T["c1"])
    return (pilot + canvas.shrunk(groups, T["c2"], pilot)) / 2 if T["c2"] else pilot


def _by_wiener(canvas: Canvas) -> Array:
    """For the smaller sizes, where a threshold would take texture."""
    groups = canvas.groups(16)
    pilot = canvas.shrunk(groups, T["cc1"])
    return canvas.shrunk(canvas.groups(16, pilot) if T["rem"] else groups, T["cc2"], pilot)


def _by_ridge(learned: Filter | None, canvas: Canvas) -> Array:
    """For noise that is about white. Two unlike filters make a better pilot than either."""
    variance = float((canvas.noise.spectrum[0] @ RINGS)[1:3].mean())
    if learned is None:
        pilot = canvas.shrunk(canvas.groups(16), T["w1"] if canvas.noise.is_white else T["w2"])
    else:
        tile = to_opponents(canvas.cropped(canvas.noisy).copy(), back=True)
        pilot = canvas.framed(to_opponents(learned.apply(tile, variance * float(canvas.gain[0].mean()), OPINION)[0]))
        pilot[:1] += canvas.shrunk(
            canvas.groups(16), T["w1"] if canvas.noise.is_white else T["w2"], channels=BRIGHTNESS
        )
        pilot[:1] /= 2
    groups, white = canvas.groups(64, pilot), canvas.noise.is_white
    if len(pilot) > 1:
        colour = canvas.shrunk(groups[..., :16], T["wc"] if white else T["wc2"], pilot, COLOUR)
        pilot[1:] = colour if learned is None else colour + T["mix"] * (pilot[1:] - colour)
    first = canvas.combined(groups, (T["lam"] if white else T["lam2"]) * variance, pilot)
    if T["again"] > len(pilot):
        first += canvas.combined(canvas.groups(64, first), T["lam3"] * variance, first)
        first /= 2
    pilot[:1] = first
    return pilot


def _filter_tile(recipe: Callable[[Canvas], Array], noise: GroupNoise, tile: Array, _: object) -> Array:
    canvas = Canvas(tile, noise)
    return canvas.cropped(recipe(canvas))


def remove(planes: Array, noise: Noise, learned: Filter | None, quick: bool, runner: Runner, size: int = 0) -> None:
    """Filter opponent planes in place."""
    from smpca_cli.restoration.kernels.planes import add_doubled, add_halved, soften

    spectrum = noise.spectra[size]
    if not noise.is_white:
        spectrum = spectrum * np.float32([T["sc"][size][min(c, 1)] for c in range(len(spectrum))])[:, None]
    rings = spectrum[0] @ RINGS
    if quick:
        recipe, window = _quickly, 16
    elif size:
        recipe, window = _by_wiener, 16
    elif rings[1] < T["flat"] * rings[3]:
        recipe, window = partial(_by_ridge, learned), T["wwin"]
    else:
        recipe, window = _by_threshold, T["win"]
    half = halved(planes) if size + 1 < min(len(noise.spectra), T["ws"] if noise.is_white else 9) else None
    replace_tiles(planes, partial(_filter_tile, recipe, GroupNoise(spectrum, noise.gain, window)), runner)
    if half is not None:
        remove(half, noise, None, quick, runner, size + 1)
        add_halved(half, planes, -1.0)
        for _ in range(T["soft"] if isinstance(recipe, partial) else T["soft2"]):
            soften(half)
        add_doubled(planes, half)
