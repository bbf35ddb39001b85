"""The pass over the samples, one at a time: reconstruct, score, write."""

import os
from collections.abc import Sequence
from contextlib import ExitStack
from dataclasses import dataclass, replace
from itertools import chain
from math import prod
from pathlib import Path
from time import perf_counter

import numpy as np

from smpca_cli.algebra.runners import INLINE, Runner
from smpca_cli.algebra.samples import split
from smpca_cli.algebra.tensors import Array
from smpca_cli.datasets.dataset import Dataset, Item, Reader
from smpca_cli.datasets.destination import ImageFiles, StackFile
from smpca_cli.files.stacks import stack_writer
from smpca_cli.machine.session import Session
from smpca_cli.methods.metrics import score
from smpca_cli.records.outcome import MEASURES, NOISE, SCORES
from smpca_cli.records.rows import Row

CELLS_A_TASK = 200_000


@dataclass(frozen=True)
class _Pass:
    rows: Sequence[Row]
    reader: Reader
    reference: Reader | None
    skip_existing: bool
    tile_runner: Runner = INLINE

    def _sample(self, item: Item, partner: Item) -> tuple[Array, dict[int, Array]]:
        measures, for_stacks = np.full(len(self.rows), np.nan, MEASURES), {}
        observed = clean = None
        for number, (row, measured) in enumerate(zip(self.rows, measures, strict=True)):
            target = row.destination
            if target and self.skip_existing and os.path.lexists(target.target(item)):
                target = None
                if self.reference is None:
                    continue
            observed = self.reader.observed(item) if observed is None else observed
            start = perf_counter()
            result, noise = row.produce(observed, self.reader.bounded, self.tile_runner)
            measured["seconds"], measured["written"] = perf_counter() - start, target is not None
            if row.model:
                measured["removed"] = np.sqrt(np.square(np.nan_to_num(observed - result, copy=False)).mean())
            if noise:
                for name in NOISE:
                    measured[name] = getattr(noise, name)
            if self.reference:
                clean = self.reference.clean(partner) if clean is None else clean
                scores = score(clean, np.clip(result, 0, 1) if self.reference.bounded else result)
                for name, value in zip(SCORES, scores, strict=True):
                    measured[name] = value
            if isinstance(target, ImageFiles):
                target.write(item, result, self.reader.picture(item))
            elif target:
                for_stacks[number] = target.cells(result, self.reader.picture(item))
        return measures, for_stacks

    def __call__(self, pairs: Sequence[tuple[Item, Item]]) -> list[tuple[Array, dict[int, Array]]]:
        return [self._sample(*pair) for pair in pairs]


def process(
    session: Session,
    dataset: Dataset,
    rows: Sequence[Row],
    reference: Dataset | None,
    skip_existing: bool = False,
) -> Array:
    """Run every row on every sample. `reference` pairs by position. Returns MEASURES by (sample, row)."""
    job = _Pass(rows, dataset.reader, reference.reader if reference else None, skip_existing)
    pairs = list(zip(dataset.items, (reference or dataset).items, strict=True))
    unit = max(1, min(CELLS_A_TASK // prod(dataset.items[0].facts.shape), len(pairs) // (4 * session.jobs)))
    tasks = [pairs[span.start : span.stop] for span in split(range(len(pairs)), session.runner.share(len(pairs), unit))]
    # With few images, the cores share the tiles of each instead.
    few = len(pairs) < 2 * session.jobs and not session.cluster
    results = map(replace(job, tile_runner=session.local), tasks) if few else session.runner.map(job, tasks)

    measures = np.empty((len(pairs), len(rows)), MEASURES)
    with ExitStack() as stack:
        writers = {
            number: stack.enter_context(stack_writer(Path(target.path), len(pairs), target.axis))
            for number, target in enumerate(row.destination for row in rows)
            if isinstance(target, StackFile) and not (skip_existing and os.path.lexists(target.path))
        }
        done = session.feedback.track(chain.from_iterable(results), "Processing", len(pairs))
        for index, (measured, for_stacks) in enumerate(done):
            measures[index] = measured
            for number, cells in for_stacks.items():
                writers[number](cells)
    workers = session.cluster.threads if session.cluster else 1 if few else session.jobs
    measures["seconds"] /= workers
    return measures
