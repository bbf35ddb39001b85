"""Measuring a picture's noise. One model serves for all kinds, and its fitted values are the plan for removing it.

A cell is an outlier, or the scene plus noise. That noise has a variance which follows brightness, the place and the
channel, and one spectrum. Each part is fitted to the picture, and then doubted: the scene can look like any of them.
"""

from dataclasses import dataclass, replace

import numpy as np

from smpca_cli.algebra.tensors import Array
from smpca_cli.restoration.filters.learned import Filter
from smpca_cli.restoration.noise.blocks import quantiles
from smpca_cli.restoration.noise.description import FAINTEST, Noise, white_noise
from smpca_cli.restoration.noise.doubt import Cues, question
from smpca_cli.restoration.noise.floors import Floors, believed_spectra, floors_of, sizes_for
from smpca_cli.restoration.noise.level import level_of
from smpca_cli.restoration.noise.outliers import Outliers, fit_outliers, repeats_of
from smpca_cli.restoration.noise.stripes import remove_stripes
from smpca_cli.restoration.noise.values import Range, is_darkness, paint_cues
from smpca_cli.restoration.noise.variance import Trend, fit_variance
from smpca_cli.restoration.outlier_removal import FEW, believed, first_removal, outliers_under, remove_outliers
from smpca_cli.restoration.planes import halved, survey, surveyed_lines, to_opponents
from smpca_cli.restoration.stabiliser import Stabiliser, stabiliser_of
from smpca_cli.restoration.work import Work, start_work

FEWEST_PIXELS = 128  # a smaller picture shows nothing of its noise
PLAINLY_WHITE = 0.8  # the flatness of a `Level`
OUTLIER_BAND = 64  # the law of outliers needs fewer cells than the spectrum: sixteen squares of this side


@dataclass(frozen=True)
class Plan:
    """What was measured. It holds nothing of the picture's cells, so it serves others of the same shape and noise."""

    range: Range
    measured: Noise  # of the evened picture, in opponent colours: all that may be noise
    believed: Noise
    outliers: Outliers | None = None
    stripes: float = 0.0  # their variance
    stabiliser: Stabiliser = Stabiliser()  # noqa: RUF009 (it is frozen)
    brightness: tuple[float, ...] = (0.0,)  # the middles of the sixths of the picture, from the darkest
    counts: bool = False  # flat areas are darkness that was measured, not paint

    @property
    def tames(self) -> bool:
        return self.outliers is not None and self.outliers.among_noise

    @property
    def finds_nothing(self) -> bool:
        return self.believed.variance <= FAINTEST and not self.outliers and not self.stripes


def surveyed(work: Work, *, band: int | None = None) -> Work:
    """A copy of a small picture's work; of a large one, evenly spread squares side by side."""
    return work.part(lambda cells: survey(cells, band=band))


def with_room(work: Work) -> Work:
    """A strip too narrow for a block is cut into lengths, which are laid side by side."""
    planes = work.planes
    if min(planes.shape[1:]) >= 8:
        return work
    lines = (planes if planes.shape[1] < 8 else planes.mT).reshape(len(planes), -1)
    return Work(
        lines[:, : lines.shape[1] // 8 * 8].reshape(len(planes), 8, -1).copy(), work.range, work.bounds, None, None
    )


def take_outliers(work: Work, sample: Work) -> Outliers | None:
    """Fit their law, and if it is believed, take them out of the `sample`, a survey of the work."""
    few = surveyed(sample, band=OUTLIER_BAND)
    repeats = repeats_of(few.planes, few.bounds, hidden=few.hidden, painted=few.painted)
    found, cues = fit_outliers(few.planes, repeats, few.bounds)
    stray, stuck, among_noise = (share > 0.5 for share in question("outliers").shares(cues))
    if not (stray or stuck):
        return None
    outliers = Outliers(found.law, not stray, among_noise, found.information(repeats))
    if few.planes.shape == work.planes.shape:
        work.weighing = believed(outliers, few.planes, repeats, found)
        sample.planes = first_removal(outliers, few.planes, repeats, work.weighing)
    else:
        remove_outliers(sample, outliers, quick=True)
    return outliers


def take_darkness(sample: Work) -> bool:
    """Whether a survey's flat areas are darkness among counted photons. If so, they are measurements from now on."""
    if counts := is_darkness(sample.planes, sample.painted):
        sample.painted = None
    return counts


def variance_trend(sample: Work, pixels: tuple[Array, Array]) -> tuple[Trend, Cues]:
    """The likeliest variance of a survey whose rows and columns lie at those `pixels`, and the cues to judge it by."""
    trend = fit_variance(sample.planes, sample.unmeasured, pixels)
    return trend, {**trend.cues, **paint_cues(sample.planes[0], sample.painted, sample.unmeasured)}


def even_variance(sample: Work, shape: tuple[int, ...]) -> Stabiliser:
    """Fit the variance of a survey of planes of this `shape`, and even it in place."""
    pixels, is_strip = (surveyed_lines(shape[1]), surveyed_lines(shape[2])), min(shape[1:]) < 8
    own = np.arange(sample.planes.shape[1]), np.arange(sample.planes.shape[2])
    trend, cues = variance_trend(sample, own if is_strip else pixels)
    curve, field, channels = question("variance").shares(cues)
    stabiliser = stabiliser_of(trend, [curve, 0 if is_strip else field, channels], sample.planes, pixels)
    stabiliser.forward(sample.planes)
    return stabiliser


def _brightness(sample: Work) -> tuple[float, ...]:
    squares = halved(halved(sample.planes))
    if (unmeasured := sample.unmeasured) is not None and not (unmeasured := unmeasured[::4, ::4]).all():
        squares = squares[:, ~unmeasured]
    return tuple(quantiles(squares, *((2 * sixth + 1) / 12 for sixth in range(6))))


def cleared_survey(work: Work) -> tuple[Plan, Work]:
    """A plan for the outliers and the stripes alone, and a survey without them."""
    sample, is_strip = with_room(surveyed(work)), min(work.planes.shape[1:]) < 8
    outliers = None if is_strip else take_outliers(work, sample)
    stripes = 0.0 if is_strip else remove_stripes(sample.planes, sample.unmeasured)
    counts, nothing = outliers is None and take_darkness(sample), white_noise(0, len(work.planes))
    return Plan(work.range, nothing, nothing, outliers, stripes, brightness=_brightness(sample), counts=counts), sample


def floors_for(plan: Plan, sample: Work, shape: tuple[int, ...], paint: Cues) -> Floors:
    """Of an evened survey of planes of this `shape`, with the `paint` cues from before. Ends in opponent colours."""
    cues = {**paint, **plan.stabiliser.cues, "tamed": float(plan.tames), "counts": float(plan.counts)}
    gain, sizes = plan.stabiliser.gain(shape[0]), sizes_for(*shape[1:])
    return floors_of(to_opponents(sample.planes), sample.unmeasured, gain, sizes, cues)


def _white_after_taming(plan: Plan, sample: Work, sizes: int) -> Noise | None:
    """Taming many outliers mostly leaves noise that is plainly white. Then no spectrum needs to be judged."""
    if not (plan.outliers and plan.tames and plan.outliers.share >= FEW) or plan.stabiliser.gain(1).spread > 1:
        return None
    level = level_of(sample.planes, sample.unmeasured)
    return white_noise(level.variance, len(sample.planes), sizes=sizes) if level.flatness > PLAINLY_WHITE else None


def plan_for(work: Work, *, stabilise: bool = True, quick: bool = False) -> Plan:
    """Without `stabilise`, the noise is taken to be even, as a filter that is bound to given ranks needs.

    A `quick` plan takes it to be even among outliers.
    """
    channels, height, width = work.planes.shape
    if height * width < FEWEST_PIXELS or work.bounds[0] == work.bounds[1]:
        return Plan(work.range, white_noise(0, channels), white_noise(0, channels))
    plan, sample = cleared_survey(work)
    paint = paint_cues(sample.planes[0], sample.painted, sample.unmeasured)
    if stabilise and not (quick and plan.tames):
        plan = replace(plan, stabiliser=even_variance(sample, work.planes.shape))
    if noise := _white_after_taming(plan, sample, sizes_for(height, width)):
        return replace(plan, measured=noise, believed=noise)
    floors = floors_for(plan, sample, work.planes.shape, paint)
    gain = plan.stabiliser.gain(channels)
    measured, believed_noise = (Noise(spectra, gain, floors.mean_gain) for spectra in believed_spectra(floors))
    return replace(plan, measured=measured, believed=believed_noise)


def with_filters_help(plan: Plan, work: Work, filter_: Filter) -> Plan:
    """A noisy picture of a few blocks shows little of its own law. A filter learned on its like guesses its cells far
    better than their neighbours do, and the noise is taken to be white and even."""
    if plan.finds_nothing or plan.counts or (plan.outliers and not plan.outliers.among_noise):
        return plan
    outliers = plan.outliers if plan.outliers and not plan.outliers.only_stuck else outliers_under(filter_, work)
    outliers, sample = outliers or plan.outliers, surveyed(work)
    if outliers:
        remove_outliers(sample, outliers, quick=True)
    noise = white_noise(level_of(sample.planes, sample.unmeasured).variance, len(work.planes))
    return replace(plan, measured=noise, believed=noise, outliers=outliers, stabiliser=Stabiliser())


def measure(sample: Array, *, hidden: Array | None = None) -> Plan:
    """The plan for a sample of floats, (channel, height, width) or (height, width). `hidden` pixels take no part."""
    return plan_for(start_work(sample, hidden=hidden))
