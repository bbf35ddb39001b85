"""Saying which planes helped each other, in words and for scripts."""

from itertools import pairwise

from smpca_cli.errors import first_few
from smpca_cli.records.outcome import Outcome, Record
from smpca_cli.records.series import FILES, Series

_AXES = {"T": "time (T)", "Z": "depth (Z)", "C": "channels (C)", "E": "wavelength (E)"}
MOST_NAMED = 4


def axes_text(axes: str) -> str:
    return "the files" if axes == FILES else " and ".join(_AXES.get(axis, f"axis {axis}") for axis in axes)


def span_text(outcome: Outcome, series: Series) -> str:
    """Such as `0.png to 7.png`, or `planes 1, 3 ... 23 of a.tif`."""
    indices = sorted(series.indices)
    first, second, last = (outcome.dataset.items[indices[place]] for place in (0, 1, -1))
    steps = {after - before for before, after in pairwise(indices)}
    gaps = " (with gaps)" * (len(steps) > 1)
    if not (first.place and second.place and last.place):
        return f"{first.name} to {last.name}{gaps}"
    between = " to " if 1 in steps else ", " if second is last else f", {second.place.index} ... "
    return f"planes {first.place.index}{between}{last.place.index} of {first.file}{gaps}"


def series_records(outcome: Outcome) -> list[Record]:
    """`images` has the names that `--per-image` gives."""
    items = outcome.dataset.items
    return [
        {"along": series.axes, "images": [items[index].name for index in series.indices]} for series in outcome.series
    ]


def series_lines(outcome: Outcome) -> list[str]:
    """A line for each axis along which planes helped each other. Nothing, if none did."""
    lines, found = [], outcome.series
    for axes in dict.fromkeys(series.axes for series in found):
        alike = [series for series in found if series.axes == axes]
        count, spans = sum(len(series.indices) for series in alike), [span_text(outcome, series) for series in alike]
        lines.append(
            f"{count} of {len(outcome.dataset)} image(s) helped each other along {axes_text(axes)}"
            f"{f', in {len(alike)} series' * (len(alike) > 1)}: {first_few(spans, MOST_NAMED)}."
        )
    if lines:
        lines[-1] += " With --along none, each is cleaned on its own."
    return lines
