"""Naming the noise that was measured: "shot noise, 2 to 9 levels; 5% salt and pepper"."""

from collections.abc import Iterator
from statistics import mode
from typing import Any

import numpy as np

from smpca_cli.records.outcome import ESTIMATE, KINDS, NOISE, SCORES, Outcome, Record
from smpca_cli.reports.filled_shares import percent
from smpca_cli.reports.wording import amount, figure

CORRELATED = 0.35  # pixels; neighbours then share an eighth of their noise
UNEVEN = 1.5  # the deviation in one part over that in another
FAINT = 0.3  # levels: what rounding to whole numbers leaves in any picture
MOSTLY_STUCK = 0.75  # of the outliers
LEVEL_RATIO = 2.5  # between the sigmas of neighbouring groups
Estimates = Any  # by the names in `outcome.ESTIMATE`: a mapping for one picture, or a record array of many


def shows(deviation: Any, peak: Any) -> Any:
    """Whether a deviation is worth a word. The `peak` of floats is 0."""
    return np.where(peak, deviation * peak > FAINT, deviation > 0)


def kinds_of(noise: Estimates, peak: Any) -> dict[str, Any]:
    """Whether each kind of noise is there. The first three exclude each other, and so do the two of outliers."""
    some, outliers = shows(noise["sigma"], peak), np.greater(noise["outlier_share"], 0)
    correlated, growing = some & (noise["correlation_length"] >= CORRELATED), some & (noise["growth"] >= UNEVEN)
    stuck = outliers & (noise["stuck_share"] >= MOSTLY_STUCK * noise["outlier_share"])
    return {
        "white": some & ~correlated & ~growing,
        "shot": growing & ~correlated,
        "correlated": correlated,
        "growing": growing,
        "varying": some & (noise["variation"] >= UNEVEN),
        "salt": stuck,
        "spikes": outliers & ~stuck,
        "stripes": np.greater(noise["stripes"], 0),
    }


def _phrases(noise: Estimates, peak: int | None) -> Iterator[str]:
    has = kinds_of(noise, peak or 0)
    for kind in ("white", "shot", "correlated"):
        if has[kind]:
            ends = ("sigma_low", "sigma_high") if has["growing"] or has["varying"] else ("sigma",)
            phrase = f"{kind} noise, {amount(*(noise[end] for end in ends), peak=peak)}"
            phrase += f", over {figure(noise['correlation_length'])} pixels" * (kind == "correlated")
            yield phrase + ", varying over the picture" * bool(has["varying"])
    for kind, name in (("salt", "salt and pepper"), ("spikes", "spikes")):
        if has[kind]:
            yield f"{percent(noise['outlier_share'])} {name}"
    if has["stripes"]:
        yield f"stripes, {amount(noise['stripes'], peak=peak)}"


def in_words(noise: Estimates, peak: int | None) -> str:
    """One picture's noise. Amounts are standard deviations, in levels if the picture has a `peak`."""
    return "; ".join(_phrases(noise, peak)) or "no noise"


def noise_groups(outcome: Outcome) -> list[Record]:
    """For each group of pictures with a like level of noise, quietest first: their number, and the median estimate."""
    estimates = outcome.measures[:, outcome.featured]
    if not len(restored := np.flatnonzero(~np.isnan(estimates["sigma"]))):
        return []
    sigmas = np.log(np.maximum(estimates["sigma"][restored], 0.003))
    levels = np.round((sigmas - np.quantile(sigmas, 0.5, method="lower")) / np.log(LEVEL_RATIO))
    records = []
    for group in (restored[levels == level] for level in np.unique(levels)):
        medians = {name: float(np.median(estimates[name][group])) for name in (*NOISE, *KINDS)}
        peak = mode(outcome.dataset.items[index].facts.peak for index in group)
        records.append({"images": len(group), **medians, "found": in_words(medians, peak)})
    return records


def file_records(outcome: Outcome, *, for_reading: bool = False) -> Iterator[Record]:
    """A record for each picture and row. `for_reading`, what was removed is in words too, and in the same unit."""
    for item, measures in zip(outcome.dataset.items, outcome.measures, strict=True):
        for row, measured in zip(outcome.rows, measures, strict=True):
            record: Record = {"name": row.name, "path": item.name}
            if outcome.reference:
                record |= {key: float(measured[key]) for key in SCORES}
            if not np.isnan(measured["sigma"]):
                record |= {key: float(measured[key]) for key in ESTIMATE}
                record |= {"changed": bool(measured["altered"] > 0), "found": in_words(measured, item.facts.peak)}
            record |= {key: float(measured[key]) for key in ("removed", "filled") if not np.isnan(measured[key])}
            if for_reading and "removed" in record:
                record["removed"] = amount(record["removed"], peak=item.facts.peak)
            yield record
