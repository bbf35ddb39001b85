"""Doubt: what cannot be derived about a picture's noise is a prior, and is fitted.

Each of three questions has named cues. An answer is a logistic function of some, and of a few mixtures of some.
`scripts/fit_doubt.py` fits the coefficients, with the loss in decibels as its target, and writes doubt.json.
"""

import json
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cache
from importlib.resources import files

import numpy as np

from smpca_cli.algebra.tensors import Array

Cues = Mapping[str, float]
SURE = 0.02  # the logistic curve is stretched this far past 0 and 1 and cut there, so that an answer can be "none"


@dataclass(frozen=True)
class Question:
    cues: tuple[str, ...]  # one is the constant, "1"
    mixing: Array  # (cue, mixture + answer)
    answers: Array  # (mixture, answer)

    def from_sums(self, sums: Array) -> Array:
        """Each answer, from 0 to 1, given the cues times `mixing`."""
        log_odds = np.tanh(sums[: len(self.answers)]) @ self.answers + sums[len(self.answers) :]
        return np.clip(0.5 + (0.5 + SURE) * np.tanh(log_odds / 2), 0, 1)

    def shares(self, cues: Cues) -> list[float]:
        """Each answer, from 0 to 1."""
        return self.from_sums(
            np.array([1.0 if name == "1" else cues[name] for name in self.cues]) @ self.mixing
        ).tolist()


@cache
def question(name: str) -> Question:
    """`name` is "outliers", "variance" or "spectrum"."""
    table = json.loads(files(__package__).joinpath("doubt.json").read_text("utf-8"))[name]
    mixtures, answers = table["mixtures"], list(table["answers"].values())
    sums = [*mixtures.values(), *answers]
    cues = tuple(sorted({term for terms in sums for term in terms} - set(mixtures)))
    mixing = np.array([[terms.get(cue, 0) for terms in sums] for cue in cues])
    return Question(cues, mixing, np.array([[terms.get(mixture, 0) for terms in answers] for mixture in mixtures]))


def correlation(first: Array, second: Array) -> Array:
    """Pearson's, along the last axis; 0 where either does not vary."""
    first, second = (values - values.mean(axis=-1, keepdims=True) for values in (first, second))
    return np.vecdot(first, second) / np.sqrt(np.vecdot(first, first) * np.vecdot(second, second) + 1e-12)
