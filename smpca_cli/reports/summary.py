"""What a restoration found and did, in a few plain lines."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import compress

import numpy as np

from smpca_cli.algebra.tensors import Array
from smpca_cli.datasets.dataset import Item
from smpca_cli.records.outcome import Outcome
from smpca_cli.records.strength import STRONGEST
from smpca_cli.records.treatment import Treatment
from smpca_cli.reports.filled_shares import filled_summary, percent
from smpca_cli.reports.wording import figure, unit

NAMED = 3  # files a line
CORRELATED = 0.35  # pixels; neighbours then share an eighth of their noise
GROWING = 1.5
FAINT = 0.3  # levels: what rounding to whole numbers leaves in any picture
DOUBTED = 0.9  # of the measured noise; with less believed, a strength of 1 does plainly more
LITTLE_REMOVED, FEW_ALTERED = 1 / 3, 0.01  # of the measured noise, and of the cells
LIGHT_SHIFT = 0.01


def _span(values: Array, style: Callable[[float], str] = figure) -> str:
    return " to ".join(dict.fromkeys(style(float(value)) for value in (values.min(), values.max())))


@dataclass(frozen=True)
class _Findings:
    """One restoring row on some pictures. Masks choose among these."""

    row: Treatment
    items: Sequence[Item]
    measures: Array  # (picture,) of MEASURES
    alone: bool  # about one picture, whose name the reader has

    def __getitem__(self, name: str) -> Array:
        return self.measures[name]

    @cached_property
    def peaks(self) -> Array:
        """0 for floats."""
        return np.array([item.facts.peak or 0 for item in self.items])

    def shows(self, name: str) -> Array:
        return np.where(self.peaks, self[name] * self.peaks > FAINT, self[name] > 0)

    @cached_property
    def doubted(self) -> Array:
        return (self["sigma"] < DOUBTED * self["measured_sigma"]) & self.shows("measured_sigma")

    @cached_property
    def left(self) -> Array:
        """Came back as they were, or nearly."""
        little = self.doubted & (self["removed"] < LITTLE_REMOVED * self["measured_sigma"])
        repaired = (self["outlier_share"] > 0) | (self["stripes"] > 0)
        return (self["altered"] == 0) | (~repaired & (little | (self["altered"] < FEW_ALTERED)))

    @cached_property
    def noisy(self) -> Array:
        """Noise was believed, whatever the strength or rounding then left of the work."""
        return (self.row.strength == 0) | ((self["changed"] == 1) & ~(self.left & self.doubted))

    def amount(self, name: str, mask: Array) -> str:
        peaks = np.unique(self.peaks[mask]).tolist()
        return ", and ".join(f"{_span(self[name][mask & (self.peaks == p)] * (p or 1))} {unit(p)}" for p in peaks)

    def among(self, mask: Array, word: str = "in") -> str:
        return "" if self.alone else f" {word} {mask.sum()} of {len(mask)} image(s)"

    def names(self, mask: Array) -> str:
        found = np.flatnonzero(mask)
        rest = f" and {len(found) - NAMED} more" * (len(found) > NAMED)
        return "" if self.alone else f" ({', '.join(self.items[index].name for index in found[:NAMED])}{rest})"


def _kinds(found: _Findings) -> Iterator[str]:
    gaussian = found.noisy & found.shows("sigma")
    correlated = gaussian & (found["correlation_length"] >= CORRELATED) & (found["trust"] > 0)
    if (mask := gaussian & ~correlated).any():
        yield f"White noise{found.among(mask)}: sigma {found.amount('sigma', mask)}."
    if (mask := correlated).any():
        length = _span(found["correlation_length"][mask])
        yield f"Correlated noise{found.among(mask)}: sigma {found.amount('sigma', mask)}, over {length} pixels."
    if (mask := gaussian & (found["growth"] >= GROWING)).any():
        times = _span(found["growth"][mask])
        yield f"Noise that grows with the light{found.among(mask)}: {times} times as strong in the bright parts."
    if (mask := found["outlier_share"] > 0).any():
        yield f"Spikes{found.among(mask)}: {_span(found['outlier_share'][mask], percent)} of the values."
    if (mask := found["stripes"] > 0).any():
        yield f"Stripes{found.among(mask)}: sigma {found.amount('stripes', mask)}."


def _done(found: _Findings) -> Iterator[str]:
    if found.row.strength == 0:
        yield f"Left unchanged{found.among(found.left)}, as --strength 0 asks."
        return
    if (mask := ~found.left).any():
        yield f"Removed{found.among(mask, 'from')}: {found.amount('removed', mask)} (root mean square)."
    doubted = found.left & found.doubted
    slight = found.left & ~doubted & (found["changed"] == 1)
    for mask, why in (
        (found.left & ~doubted & ~slight, "no noise worth removing was found"),
        (slight, "the change is too small to show in whole levels"),
        (doubted, f"what looks like noise, of sigma {found.amount('measured_sigma', doubted)}, may be texture"),
    ):
        if mask.any():
            same = found["altered"][mask] == 0
            how = "unchanged" if same.all() else "unchanged or nearly so" if same.any() else "nearly alone"
            who = "Left" if found.alone else f"{mask.sum()} image(s) left"
            yield f"{who} {how}{found.names(mask)}: {why}."


def _advice(found: _Findings) -> Iterator[str]:
    strength = found.row.strength
    if strength is None and found.doubted.any():
        yield (
            f"--strength 1 would also remove what was in doubt{found.among(found.doubted)}; "
            "--strength 1.5 would remove more from all."
        )
    elif strength is not None and strength < 1:
        yield "--strength 1 would remove all the measured noise."
    elif strength is None and not found.noisy.any():
        yield "--strength 1 would remove even faint noise."
    elif (more := 1.5 * (strength or 1)) <= STRONGEST:
        yield f"--strength {more:.3g} would remove more."


def _rounding(found: _Findings) -> Iterator[str]:
    shifted = np.abs(found["light_shift"]) > LIGHT_SHIFT
    if not (mask := shifted | (found["rounded_away"] == 1)).any():
        return
    harms = ["undoes much of the work"] * bool((found["rounded_away"] == 1).any())
    if shifted.any():
        harms.append(f"shifts the total light by {_span(np.abs(found['light_shift'][shifted]), percent)}")
    stacked = any(item.place for item in compress(found.items, mask))
    mend = f"--format {'npy-float' if stacked else 'npy'} keeps the fractions, as floats on [0, 1]."
    yield f"Rounding to whole counts {' and '.join(harms)}{found.among(mask)}{found.names(mask)}. {mend}"


def _findings(outcome: Outcome, indices: Array, alone: bool) -> _Findings | None:
    """Of those that this run restored."""
    number = outcome.featured
    indices = indices[~np.isnan(outcome.measure("sigma")[indices, number])]
    items = [outcome.dataset.items[index] for index in indices]
    return _Findings(outcome.rows[number], items, outcome.measures[indices, number], alone) if items else None


def summary(outcome: Outcome) -> list[str]:
    """Nothing, if no picture was restored or repaired."""
    if not (found := _findings(outcome, np.arange(len(outcome.dataset)), alone=False)):
        return filled_summary(outcome)
    return [*filled_summary(outcome), *_kinds(found), *_done(found), *_advice(found), *_rounding(found)]


def summary_of_one(outcome: Outcome, index: int) -> list[str]:
    found = _findings(outcome, np.array([index]), alone=True)
    return [*_kinds(found), *_done(found), *_rounding(found)] if found else []
