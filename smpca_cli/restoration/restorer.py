"""Restoring one picture: measure its noise, and remove that."""

from dataclasses import dataclass
from math import sqrt

import numpy as np

from smpca_cli.algebra.runners import INLINE, Runner
from smpca_cli.algebra.tensors import Array
from smpca_cli.restoration.filters.learned import RESULT, Filter, with_detail_back
from smpca_cli.restoration.filters.patches import PatchFilter
from smpca_cli.restoration.filters.scales import Pace, remove
from smpca_cli.restoration.filters.whole import WholeFilter
from smpca_cli.restoration.noise import description
from smpca_cli.restoration.noise.clipping import clipped_deviation, keep_light, unclip
from smpca_cli.restoration.noise.description import FAINTEST, Noise, NoiseEstimate, Outliers
from smpca_cli.restoration.noise.level import level_of
from smpca_cli.restoration.noise.measure import Measurement, measure, sizes_for
from smpca_cli.restoration.noise.values import Range
from smpca_cli.restoration.planes import to_opponents
from smpca_cli.restoration.preparing import Work, distinct_planes, start_work
from smpca_cli.restoration.taming import ROUNDS

SLIGHT_TAILS = 2.3  # outliers of less than so many deviations are not reported as such
WHOLE_SHARE = 0.6
CRAMPED = 24  # a picture with a shorter side has too few patches to judge or filter it by
EVEN_ENOUGH = 4  # a learned filter takes one variance, so the gain may spread no more than this


def _estimate(work: Work, found: Measurement, used: Noise, trust: float, changed: bool) -> NoiseEstimate:
    outliers, unit, variances = work.outliers or Outliers(), work.range.unit, found.measured.variances
    if outliers.narrow and outliers.variance < SLIGHT_TAILS**2 * outliers.narrow:
        outliers = Outliers()
    # Neighbours predict a part of correlated noise, so the law's own variance only holds for white noise.
    narrow = outliers.narrow if used.is_white else None
    variance = narrow or used.variance
    factors = found.measured.gain.factors[0]
    shown = found.measured.scaled(narrow / (found.measured.variance + 1e-30)) if narrow else found.measured
    return NoiseEstimate(
        sigma=unit * sqrt(variance),
        outlier_share=outliers.share,
        outlier_scale=sqrt(outliers.variance / max(variance, FAINTEST)) if outliers.share else 1.0,
        correlation_length=description.correlation_length(found.measured),
        colour_share=float(variances[1:].sum() / (variances.sum() + 1e-30)),
        growth=sqrt(factors[-min(2, len(factors)) :].mean() / factors[:2].mean()),
        stripes=unit * sqrt(work.stripes),
        trust=trust,
        measured_sigma=unit * sqrt(narrow or found.measured.variance),
        unmeasured_share=0.0 if work.unmeasured is None else float(work.unmeasured.mean()),
        changed=changed,
        by_frequency=description.by_frequency(shown, unit),
        by_brightness=description.by_brightness(shown, work.range.offset, unit),
    )


def _measured(work: Work) -> Measurement:
    (cells, mask), sizes = work.surveyed(), sizes_for(*work.planes.shape[1:])
    # Taming has shown that there is noise, and has made it even.
    if work.is_dense and ((level := level_of(cells, mask)).flatness > 0.75 or min(cells.shape[1:]) < CRAMPED):
        noise = description.white_noise(level.variance, len(cells), sizes)
        return Measurement(noise, noise, 1.0)
    return measure(to_opponents(cells), mask, sizes, work.counts)


def _floats(cells: Array, peak: int | None) -> Array:
    return cells if peak is None else np.divide(cells, peak, dtype=np.float32)


def _as_sample(work: Work, original: Array, peak: int | None, share: float) -> Array:
    """The work in the original's units, with `share` of the change, and none where nothing was measured."""
    result = work.planes if peak else work.planes.astype(original.dtype, copy=False)
    if not work.range.is_unchanged:
        result *= work.range.unit
        result += work.range.offset
    for plane, before in zip(result, original, strict=True):
        if share < 1:
            plane += (1 - share) * (_floats(before, peak) - plane)
        if work.unmeasured is not None:
            plane[work.unmeasured] = _floats(before[work.unmeasured], peak)
    return result


@dataclass(frozen=True)
class Restorer:
    filter: WholeFilter | PatchFilter | None  # what was learned on a folder, if anything
    offset: float = 0.0  # the filter was learned on (sample - offset) / unit
    unit: float = 1.0
    quick: bool = False  # filter patches alone, or in small groups

    @property
    def confined(self) -> bool:
        """The user's ranks bind the result."""
        return isinstance(self.filter, WholeFilter) and self.filter.confined

    def restore(
        self,
        sample: Array,
        runner: Runner = INLINE,
        strength: float | None = None,
        hidden: Array | None = None,
        peak: int | None = None,
    ) -> tuple[Array, NoiseEstimate]:
        """Restore one stored sample from itself and the model alone, and say what noise it had.

        With no `strength`, doubtful noise is left. 1 trusts the measurement, less gives that share of the
        change, and more takes the noise to be so many times larger. `hidden` pixels are left as they are.
        A sample of whole numbers up to `peak` is taken as on [0, 1]; giving it so saves a copy in floats.
        """
        original, usual = distinct_planes(sample), Range(self.offset, self.unit)
        whole = self.filter if isinstance(self.filter, WholeFilter) else None
        work = start_work(_floats(original, peak), hidden, usual if whole else None, self.confined, reuse=bool(peak))
        filter_ = self.filter and work.suited(self.filter, self.filter.channels)
        if whole and (work.range.offset, work.range.unit) != (self.offset, self.unit):
            filter_ = whole = None
        if filter_ and not whole and not level_of(*work.surveyed()).is_plain:
            filter_ = None
        work.tame(filter_, runner, self._rounds(work), whole is not None)

        found = _measured(work)
        used, trust = (found.believed, found.trust) if strength is None else (found.measured, 1.0)
        filters = used.variance > FAINTEST or self.confined or (strength is not None and used.variance > 0)
        changed = strength != 0 and bool(filters or work.outliers or work.stripes)
        estimate = _estimate(work, found, used, trust, changed)
        if not changed:
            del work
            return _floats(sample, peak) if peak else sample.copy(), estimate
        if filters:
            self._filter(work, used.scaled(max(strength or 1, 1) ** 2), filter_, runner)
        result = _as_sample(work, original, peak, 1.0 if strength is None else strength)
        channels = sample.size // result.size
        return (result if channels == 1 else np.repeat(result, channels, axis=0)).reshape(sample.shape), estimate

    def _rounds(self, work: Work) -> int:
        """Stuck cells hide a picture with no other noise, where each round still gains much."""
        thorough = not self.quick or self.confined or min(work.planes.shape[1:]) < CRAMPED
        return ROUNDS if thorough or (work.spikes and work.spikes.stuck) else 1

    def _filter(self, work: Work, noise: Noise, filter_: Filter | None, runner: Runner) -> None:
        planes, bounds = work.planes, work.range.bounds
        clipped = 0.0 if work.is_dense or work.counts or self.confined else clipped_deviation(planes, noise, bounds)
        light = planes.mean(axis=(1, 2), dtype=np.float64), planes.min(axis=(1, 2))
        variance = max(noise.variance, 1e-10)
        filter_ = filter_ if self.confined or noise.gain.spread < EVEN_ENOUGH else None
        if filter_ and self.confined:
            planes[...] = filter_.apply(planes, variance, RESULT)[0]
        else:
            # The whole-image filter sees what the folder has in common, and patches what this picture has alone.
            whole = with_detail_back(filter_, planes, variance) if filter_ and self.quick and noise.is_white else None
            if whole is not None and min(planes.shape[1:]) < CRAMPED:
                planes[...] = whole
            else:
                pace = Pace.THOROUGH if not self.quick else Pace.QUICK if whole is None else Pace.QUICKEST
                remove(to_opponents(planes), noise, None if self.quick else filter_, pace, runner)
                to_opponents(planes, back=True)
                if whole is not None:
                    planes += WHOLE_SHARE * (whole - planes)
        if clipped:
            unclip(planes, clipped, bounds)
        elif not self.confined and (work.counts or (noise.is_white and noise.gain.spread > 2)):
            keep_light(planes, *light)
