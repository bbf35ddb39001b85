"""How the noise's variance follows brightness, the place and the channel, fitted to all blocks at once."""

from dataclasses import dataclass
from itertools import product
from math import log

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from smpca_cli.algebra.tensors import Array
from smpca_cli.restoration.noise.blocks import Blocks, blocks_of, box_sum, quantiles
from smpca_cli.restoration.noise.description import OPPONENTS, ROUNDING
from smpca_cli.restoration.noise.doubt import Cues, correlation
from smpca_cli.restoration.noise.floors import cell_cues
from smpca_cli.restoration.noise.spectrum import FREQUENCY, RINGS
from smpca_cli.restoration.planes import to_opponents

# A curve is (x + offset) ** power / exp(fall * x), for a brightness x from 0 to 1. A power of 1 is shot noise over
# a floor, and 2 is speckle. It falls where a tone curve or clipping flattens the highlights.
_RISES = [(1, 0), *product(np.geomspace(1e-3, 1, 10), (0.5, 1, 1.5, 2))]
CURVES = np.array([(*rise, fall) for fall in (0, 1, 2, 3.5) for rise in _RISES])
BANDS, GRAIN = 16, 0.125  # blocks are counted in so many bands of brightness, and in such steps of log energy
SCATTER = 0.33  # of a block's log energy about the noise's: that of about 20 squared Gaussians
SPILL = 0.15  # the share of its rise in log energy at low frequencies that texture also shows at fine ones
FIELD_REACH = 2  # blocks on each side, from which the field at a place is read
MOST_FIELD = 1.5  # times the field that shows: texture fills in its quiet places
MOST_BLOCKS = 48  # along a side, at which the field is read


def log_curve(curve: Array, brightness: Array) -> Array:
    """The log variance, up to a constant, for (..., 3) curves. Under a brightness of 0 it stays level."""
    offset, power, fall = np.moveaxis(curve, -1, 0)[..., None]
    return power * np.log(np.maximum(brightness, 0) + offset) - fall * np.clip(brightness, 0, 1)


def _misfit(excess: Array) -> Array:
    """Of a block whose log energy is so far over the noise's. Texture only adds, so an excess costs little."""
    return -np.log(
        np.exp(-0.5 * (excess / SCATTER) ** 2) + 0.04 * np.exp(np.minimum(2 * excess, -0.15 * excess)) + 1e-3
    )


_LEVELS = np.arange(-80, 81) * GRAIN
_MISFITS = _misfit(np.subtract.outer(_LEVELS, _LEVELS)).astype(np.float32)


@dataclass(frozen=True)
class Trend:
    """The likeliest variance, before any doubt: variance * exp(curve + field + channels)."""

    darkest: float  # the values at a brightness of 0 and of 1
    span: float
    curve: Array  # one of CURVES
    centre: float  # the mean of `log_curve` over the blocks, and its deviation
    curve_range: float
    variance: float  # of a cell at that mean
    field: Array  # (row, column) logarithms about 0, at the pixels `places` along each axis
    places: tuple[Array, Array]
    channels: Array  # (channel,) logarithms about 0
    cues: Cues


def _fit_curve(logs: Array, brightness: Array, weights: Array) -> tuple[Array, Array, float]:
    """The best of CURVES for flat blocks, its log variances about their mean, and its gain over a level one."""
    order = np.argsort(brightness)
    # Bands are cut halfway between equal counts and equal widths.
    places = (np.arange(len(order)) / len(order) + np.clip(brightness[order], 0, 1)) / 2
    bands = np.minimum(places * BANDS, BANDS - 1).astype(int)
    steps = np.clip(np.rint((logs[order] - quantiles(logs, 0.4)[0]) / GRAIN) + 80, 0, 160).astype(int)
    counts = np.bincount(bands * 161 + steps, weights[order], BANDS * 161).reshape(BANDS, 161).astype(np.float32)
    sizes = counts.sum(axis=1) + 1e-9
    shapes = log_curve(CURVES, np.bincount(bands, (brightness * weights)[order], BANDS) / sizes)
    shapes -= (shapes @ sizes / sizes.sum())[:, None]
    costs = sliding_window_view(counts @ _MISFITS, 25, axis=1)  # the level may lie 12 steps to either side
    totals = costs[np.arange(BANDS), np.clip(np.rint(shapes / GRAIN).astype(int) + 68, 0, 136)].sum(axis=1).min(axis=1)
    best = int(totals.argmin())
    found = log_curve(CURVES[best], brightness)
    return CURVES[best], found - found.mean(), float((totals[0] - totals[best]) / sizes.sum())


def _fit_field(logs: Array, weights: Array, stride: int) -> Array:
    """For (row, column) blocks, the log level at every `stride`-th. It follows a step, as a median does."""
    side, usual = 2 * FIELD_REACH + 1, quantiles(logs[weights > 0], 0.4)[0]
    padded = np.pad([np.where(weights > 0, logs - usual, 0), weights], [(0, 0), *[(FIELD_REACH,) * 2] * 2], "symmetric")
    values, shares = sliding_window_view(padded, (side, side), axis=(1, 2))[:, ::stride, ::stride]
    values, shares = (near.reshape(*near.shape[:2], -1) for near in (values, shares))
    middle = np.sort(values, axis=-1)[..., int(0.4 * side**2)]
    shares = shares / (1 + np.square(np.square((values - middle[..., None]) / (2 * SCATTER))))
    field = np.vecdot(shares, values) / (shares.sum(axis=-1) + 0.1)
    field = (field + box_sum(field, 1) / box_sum(np.ones_like(field), 1)) / 2
    return field - field.mean()


def _cost(logs: Array, weights: Array) -> float:
    """The mean misfit of flat blocks about the best level."""
    steps = np.clip(np.rint((logs - quantiles(logs, 0.4)[0]) / GRAIN) + 80, 0, 160).astype(int)
    return float((np.bincount(steps, weights, 161) @ _MISFITS).min() / weights.sum())


def _telling_energy(blocks: Blocks) -> Array:
    """(row, column): the energy over the floor, at the frequencies where that floor is most of the picture."""
    floor = blocks.floor + np.float32(ROUNDING / 4)
    # What is faint beside the floor's low frequencies is rounding, whatever the noise.
    shares = (
        np.square(floor / (blocks.mean_energy + ROUNDING / 4)) * floor / (floor + 0.05 * (floor @ RINGS)[:, 1].max())
    )
    shares = (shares * (FREQUENCY > 1.5)).astype(np.float32)
    shares /= shares.sum() * floor
    return sum(energy @ own for energy, own in zip(blocks.energy, shares, strict=True)) + ROUNDING / 4 * shares.sum()


def _channel_levels(planes: Array, unmeasured: Array | None, quiet: Array, step: int, curve: Array) -> Array:
    """(channel,) logarithms about 0, from the fine energy of quiet blocks. `curve` is (channel, block)."""
    if len(planes) == 1:
        return np.zeros(1)
    fine = blocks_of(planes, unmeasured, step=step).rings[:, 2:].mean(axis=1).reshape(len(planes), -1)[:, quiet]
    levels = np.median(np.log(fine + ROUNDING / 4) - curve, axis=1)
    return levels - levels.mean()


def fit_variance(planes: Array, unmeasured: Array | None, pixels: tuple[Array, Array]) -> Trend:
    """`planes` are a picture's own channels, at least 8 x 8. `pixels` say where its rows and columns came from."""
    step = 8 if planes[0].size > 100 * 100 else 4
    blocks = blocks_of(opponents := to_opponents(planes.copy()), unmeasured, step=step)
    usable, stride = blocks.usable, -(-max(blocks.usable.shape) // MOST_BLOCKS)
    means = np.tensordot(OPPONENTS.T, blocks.means, 1) if len(planes) == 3 else blocks.means
    darkest, brightest = quantiles(means[:, usable], 0.002, 0.998)
    span = max(brightest - darkest, 1e-3)
    means = (means - darkest) / span
    brightness, logs = means.mean(axis=0), np.log(_telling_energy(blocks))
    # Texture has more at low frequencies than the noise has.
    coarse = np.log(blocks.rings[0, :2].mean(axis=0) + ROUNDING) - logs
    coarse -= quantiles(coarse[usable], 0.3)[0]
    weights = usable / (1 + np.square(busy := np.maximum(coarse - SCATTER, 0)))
    untextured = logs - SPILL * np.minimum(busy, 3)

    def at_blocks(field: Array) -> Array:
        return field.repeat(stride, axis=0).repeat(stride, axis=1)[: len(logs), : logs.shape[1]][usable]

    # Brightness and place can stand in for each other: the likelier goes first, and the other takes what is left.
    own, shares, light = logs[usable], weights[usable], brightness[usable]
    level_cost, field = _cost(own, shares), _fit_field(untextured, weights, stride)
    curve, by_light, curve_gain = _fit_curve(own, light, shares)
    field_gain = level_cost - _cost(own - at_blocks(field), shares)
    if 0.7 * field_gain > curve_gain + 0.05:  # a field has far more freedom
        curve, by_light, curve_gain = _fit_curve(own - at_blocks(field), light, shares)
    else:
        field = _fit_field(untextured - log_curve(curve, brightness), weights, stride)
        field_gain = _cost(own - by_light, shares) - _cost(own - by_light - at_blocks(field), shares)
    by_place, quiet = at_blocks(field), blocks.quiet[:: len(blocks.quiet) // 500 + 1]
    channels = _channel_levels(
        planes, unmeasured, quiet, step, log_curve(curve, means.reshape(len(planes), -1)[:, quiet])
    )
    floors = np.log(blocks.floor @ RINGS + ROUNDING)
    cues = {
        "curve's gain": log(max(curve_gain, 0) + 0.01),
        "field's gain": log(max(field_gain, 0) + 0.01),
        "curve's range": log(float(by_light.std()) + 0.05),
        "field's range": log(float(by_place.std()) + 0.05),
        "channels' range": log(float(channels.std()) + 0.05),
        "curve follows texture": float(correlation(by_light, coarse[usable])),
        "field follows texture": float(correlation(by_place, coarse[usable])),
        "curve rises": float(correlation(by_light, light)),
        "misfit": _cost(own - by_light - by_place, shares),
        "tilt": float((floors[:, 1] - floors[:, 4]).min()),
        "blocks": log(min(len(own), 2000)),
        "level": float(floors[0, 2:].mean()),
        "colour over brightness": float(floors[-1, 1:3].mean() - floors[0, 1:3].mean()),
    }
    cues |= cell_cues(opponents[0], unmeasured, blocks.floor[0])
    rows, columns = (along[4 :: step * stride][:count] for along, count in zip(pixels, field.shape, strict=True))
    centre = float(log_curve(curve, light).mean())
    fine = np.log(blocks.rings[0, 2:].mean(axis=0)[usable] + ROUNDING / 4)
    variance = float(np.exp(quantiles(fine - by_light, 0.4)[0]))
    return Trend(darkest, span, curve, centre, float(by_light.std()), variance, field, (rows, columns), channels, cues)
