"""The pass over the samples, one at a time: reconstruct, score, write."""

import os
from collections.abc import Callable, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, replace
from itertools import chain
from math import prod
from time import perf_counter

import numpy as np

from smpca_cli.algebra.runners import INLINE, Runner
from smpca_cli.algebra.samples import split
from smpca_cli.algebra.tensors import Array
from smpca_cli.datasets.dataset import Dataset, Item, Reader
from smpca_cli.datasets.destination import Destination
from smpca_cli.machine.session import Session
from smpca_cli.methods.metrics import score
from smpca_cli.records.change import change_of
from smpca_cli.records.outcome import ESTIMATE, MEASURES, SCORES
from smpca_cli.records.treatment import Treatment

CELLS_A_TASK = 200_000


@dataclass(frozen=True)
class _Pass:
    rows: Sequence[Treatment]
    reader: Reader
    reference: Reader | None
    skip_existing: bool
    tile_runner: Runner = INLINE

    def _input(self, item: Item) -> tuple[Array, int | None]:
        """Floats; or, for a restoration alone, the whole numbers and their peak, in a quarter of the memory."""
        reader, alone = self.reader, len(self.rows) == 1 and self.rows[0].restores
        if alone and item.facts.peak and not reader.noise and reader.channels in (None, item.facts.shape[0]):
            return reader.picture(item).values, item.facts.peak
        return reader.observed(item), None

    def _sample(self, item: Item, partner: Item) -> tuple[Array, dict[int, Array]]:
        measures, for_stacks = np.full(len(self.rows), np.nan, MEASURES), {}
        observed = clean = None
        for number, (row, measured) in enumerate(zip(self.rows, measures, strict=True)):
            target = row.destination
            if target and self.skip_existing and os.path.lexists(target.target(item)):
                target = None
                if self.reference is None:
                    continue
            observed, own_peak = self._input(item) if observed is None else (observed, None)
            start = perf_counter()
            if row.mender:
                result, noise, filled = row.mender.mend(
                    self.reader, item, observed, self.tile_runner, write=bool(target)
                )
                measured["filled"] = filled.mean()
            else:
                hidden = self.reader.transparent(item)
                result, noise = row.produce(observed, item.facts.bounded, self.tile_runner, hidden, own_peak)
            measured["seconds"], measured["written"] = perf_counter() - start, target is not None
            if row.origin:
                peak = target.peak_of(item) if target and noise else None
                for name, amount in change_of(observed, result, peak, own_peak)._asdict().items():
                    measured[name] = amount
            if noise:
                for name in ESTIMATE:
                    measured[name] = getattr(noise, name)
            if self.reference:
                clean = self.reference.clean(partner) if clean is None else clean
                scores = score(clean, np.clip(result, 0, 1) if partner.facts.bounded else result)
                for name, value in zip(SCORES, scores, strict=True):
                    measured[name] = value
            if number == len(self.rows) - 1:
                observed = clean = None  # room for the encoder
            if target and (cells := target.write(item, result, self.reader)) is not None:
                for_stacks[number] = cells
        return measures, for_stacks

    def __call__(self, pairs: Sequence[tuple[Item, Item]]) -> list[tuple[Array, dict[int, Array]]]:
        return [self._sample(*pair) for pair in pairs]


class _StackWriter(ExitStack):
    """Writes the stacks of one row, each as its samples come."""

    _add: Callable[[Array], None]

    def add(self, destination: Destination, item: Item, cells: Array) -> None:
        assert item.place is not None
        if item.place.index == 0:
            self._add = self.enter_context(destination.writer(item))
        self._add(cells)
        if item.place.index == item.place.stack.count - 1:
            self.close()


def process(
    session: Session,
    dataset: Dataset,
    rows: Sequence[Treatment],
    reference: Dataset | None,
    skip_existing: bool = False,
) -> Array:
    """Run every row on every sample. `reference` pairs by position. Returns MEASURES by (sample, row)."""
    job = _Pass(rows, dataset.reader, reference.reader if reference else None, skip_existing)
    pairs = list(zip(dataset.items, (reference or dataset).items, strict=True))
    unit = max(1, min(CELLS_A_TASK // prod(dataset.items[0].facts.shape), len(pairs) // (4 * session.jobs)))
    tasks = [pairs[span.start : span.stop] for span in split(range(len(pairs)), session.runner.share(len(pairs), unit))]
    if session.cluster:
        results, workers = session.cluster.map(job, tasks), session.cluster.threads
    else:
        # Threads that have no sample of their own, for lack of samples or of memory, share the tiles of the others.
        job, workers = replace(job, tile_runner=session.local), min(dataset.at_once, session.jobs, len(tasks))
        waves = split(range(len(tasks)), workers if workers < session.jobs else len(tasks))
        results = chain.from_iterable(session.local.map(job, tasks[wave.start : wave.stop]) for wave in waves)

    measures = np.empty((len(pairs), len(rows)), MEASURES)
    with ExitStack() as stack:
        writers = [stack.enter_context(_StackWriter()) for _ in rows]
        done = session.feedback.track(chain.from_iterable(results), "Processing", len(pairs))
        for index, (measured, for_stacks) in enumerate(done):
            measures[index] = measured
            for number, cells in for_stacks.items():
                if destination := rows[number].destination:
                    writers[number].add(destination, dataset.items[index], cells)
    measures["seconds"] /= workers
    return measures
