"""Restoring a window of a series: even each plane, filter them together, and bring each back."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from hashlib import blake2b
from itertools import pairwise

import numpy as np

from smpca_cli.algebra.runners import INLINE, Result, Runner, Task
from smpca_cli.algebra.tensors import Array
from smpca_cli.restoration.applying import filter_planes, finish
from smpca_cli.restoration.estimate import NoiseEstimate, estimate_of
from smpca_cli.restoration.noise.description import FAINTEST, Noise
from smpca_cli.restoration.outlier_removal import FEW
from smpca_cli.restoration.plan import Plan, plan_for
from smpca_cli.restoration.planes import to_opponents
from smpca_cli.restoration.restorer import Restorer
from smpca_cli.restoration.series.evidence import LEAST_LEVEL, changing_share, level_of_plane
from smpca_cli.restoration.series.joined import grains_of, remove_along
from smpca_cli.restoration.series.plan import COPY, Sample, SeriesPlan
from smpca_cli.restoration.work import Work, as_sample, either

ODD = 4  # a plane with so many times the usual variance, or as much less, is measured on its own too
MOST_OWN_SHARE = 0.5  # of a filtered cell is taken to come from the cell itself
TAMINGS = 2  # rounds in which a rough result tells the outliers


@dataclass
class _Plane:
    place: int  # in the window
    work: Work
    energy: float
    level: float
    own: Plan | None = None


@dataclass
class WindowRestoration:
    """`read` gives the sample at each of `count` places. Call `filter` once, and then `result` for the `kept` ones."""

    plan: SeriesPlan
    read: Callable[[int], Sample]
    count: int
    kept: range
    quick: bool = False
    strength: float | None = None
    runner: Runner = INLINE
    at_once: int = 1  # planes or blocks that the memory lets threads work on
    _twins: list[int] = field(default_factory=list)  # for each place, the first with the very same cells
    _filtered: dict[int, _Plane] = field(default_factory=dict)  # by place

    @property
    def _noise(self) -> Noise:
        single = self.plan.single
        return single.believed if self.strength is None else single.measured.scaled(max(self.strength, 1) ** 2)

    @property
    def _is_idle(self) -> bool:
        return self.strength == 0 or (self.strength is None and self.plan.is_clean)

    def _each(self, function: Callable[[Task], Result], tasks: Sequence[Task]) -> Iterator[Result]:
        for start in range(0, len(tasks), self.at_once):
            yield from self.runner.map(function, tasks[start : start + self.at_once])

    def _evened(self, place: int) -> _Plane | None:
        """None for a plane that the series' plan does not suit: a blank one, a clean one, one of more colours."""
        plan, sample, own = self.plan, self.read(place), None
        work = plan.evened(sample)
        if work is None or not (energy := plan.energy(work)):
            return None
        if not 1 / ODD < energy / plan.usual < ODD:
            own = plan_for(plan.started(sample))
            if own.finds_nothing and self.strength is None and energy < plan.usual:
                return None
            if (work := plan.evened(sample, own=own)) is None:
                return None
            energy = plan.energy(work)
        level = level_of_plane(energy, plan.usual)
        if own and level < 1 and self.strength is None:  # what is left in a quiet plane may be its texture
            level = min(level, max(own.believed.variance / plan.single.measured.variance, LEAST_LEVEL))
        return _Plane(place, work, energy, level, own)

    def _is_copy(self, plane: _Plane, last: _Plane) -> bool:
        """It has the last plane's noise, as a repeated frame that was compressed again has."""
        change, lacking = plane.work.planes - last.work.planes, either(plane.work.unmeasured, last.work.unmeasured)
        change = change if lacking is None else change[:, ~lacking]
        expected = self.plan.single.measured.variance * (plane.level + last.level)
        return float(np.vdot(change, change)) < COPY * expected * change.size

    def _gathered(self) -> tuple[Array, list[_Plane]]:
        """The stack of the planes that have noise of their own. Their works are views of it."""
        seen: dict[bytes, int] = {}
        digests = (blake2b(self.read(place).values.tobytes()).digest() for place in range(self.count))
        self._twins = [seen.setdefault(digest, place) for place, digest in enumerate(digests)]
        stack, planes = np.empty((0, 0, 0, 0), np.float32), list[_Plane]()
        for plane in self._each(self._evened, list(seen.values())):
            if plane and not (planes and self._is_copy(plane, planes[-1])):
                if not planes:
                    stack = np.empty((self.plan.channels, len(seen), *plane.work.planes.shape[1:]), np.float32)
                stack[:, len(planes)] = plane.work.planes
                plane.work.planes = stack[:, len(planes)]
                planes.append(plane)
        return stack[:, : len(planes)], planes

    def _confirmed(self, pair: tuple[_Plane, _Plane]) -> float:
        """The first plane's level. Fine texture raises it too, but then does not differ from the neighbour."""
        if (level := pair[0].level) <= 1:
            return level
        own, other = (plane.work.planes / np.float32(np.sqrt(plane.level)) for plane in pair)
        lacking = either(pair[0].work.unmeasured, pair[1].work.unmeasured)
        return max(1.0, level * changing_share(own, other, lacking, self.plan.single.measured.spectra[0]))

    def _removed(self, stack: Array, planes: Sequence[_Plane], kept: slice, quick: bool) -> Array:
        grains, levels = grains_of(self._noise.spectra), np.array([plane.level for plane in planes])
        return remove_along(
            stack, grains, levels, kept=kept, quick=quick, runner=self.runner, blocks_at_once=self.at_once
        )

    def _tame_again(self, pair: tuple[_Plane, Array]) -> None:
        """The other planes tell an outlier from a measurement far better than a cell's neighbours do."""
        plane, filtered = pair
        removed = plane.work.planes - filtered
        # A good filter takes from the noise's variance all but the share that it passes on from each cell.
        taken = float(np.vdot(removed, removed)) / removed.size / (self._noise.variance * plane.level)
        guess = plane.work.planes - removed / np.float32(np.clip(taken, 1 - MOST_OWN_SHARE, 1))
        guess = self.plan.single.stabiliser.inverse(to_opponents(guess, back=True))
        if work := self.plan.evened(self.read(plane.place), own=plane.own, guess=guess):
            energy = self.plan.energy(work) or plane.energy
            plane.work.planes[...] = work.planes
            plane.work.light, plane.level, plane.energy = work.light, plane.level * energy / plane.energy, energy

    def filter(self) -> None:
        if self._is_idle:
            return
        stack, planes = self._gathered()
        wanted = {self._twins[place] for place in self.kept}
        if not (numbers := [number for number, plane in enumerate(planes) if plane.place in wanted]):
            return
        if len(planes) > 1:
            levels = list(self._each(self._confirmed, [(planes[0], planes[1]), *pairwise(planes[::-1])]))
            for plane, level in zip([planes[0], *planes[:0:-1]], levels, strict=True):
                plane.level = level
        if (outliers := self.plan.single.outliers) and outliers.among_noise and outliers.share >= FEW:
            for _ in range(1 if self.quick else TAMINGS):
                rough = self._removed(stack, planes, slice(None), quick=True).swapaxes(0, 1)
                list(self._each(self._tame_again, list(zip(planes, rough, strict=True))))
                del rough
        kept = slice(numbers[0], numbers[-1] + 1)
        for plane, filtered in zip(
            planes[kept], self._removed(stack, planes, kept, self.quick).swapaxes(0, 1), strict=True
        ):
            plane.work.planes, self._filtered[plane.place] = filtered, plane

    def _unchanged(self, sample: Sample) -> tuple[Array, NoiseEstimate] | None:
        """For a plane of a clean series, unless it alone is spoilt."""
        work = self.plan.evened(sample)
        least = FAINTEST / self.plan.single.measured.variance
        if work is None or self.plan.energy(work) > max(ODD * self.plan.usual, least):
            return None
        return sample.values.copy(), estimate_of(self.plan.single, changed=False)

    def result(self, place: int) -> tuple[Array, NoiseEstimate]:
        """Floats of the sample's shape, and what was found in it."""
        sample, single, strength = self.read(place), self.plan.single, self.strength
        if self._is_idle and strength is None and (found := self._unchanged(sample)):
            return found
        if self._is_idle or (plane := self._filtered.get(self._twins[place])) is None:
            return Restorer(None, quick=self.quick).restore(
                sample.values, runner=self.runner, strength=strength, hidden=sample.hidden
            )
        own = plane.own or single
        measured, believed = single.measured.scaled(plane.level), single.believed.scaled(plane.level)
        plan = replace(single, measured=measured, believed=believed, outliers=own.outliers, stripes=own.stripes)
        work = replace(plane.work, planes=to_opponents(plane.work.planes.copy(), back=True))
        if self.plan.fixed:
            fixed = self.plan.fixed.scaled(max(strength or 1, 1) ** 2)
            filter_planes(work.planes, fixed, None, quick=self.quick, runner=self.runner)
        finish(plan, work)
        lacking = 0.0 if work.unmeasured is None else float(work.unmeasured.mean())
        estimate = estimate_of(plan, all_measured=strength is not None, unmeasured_share=lacking)
        return as_sample(work, sample.values, share=1.0 if strength is None else strength), estimate
