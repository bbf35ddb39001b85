"""Doubt: what cannot be derived about a picture's noise is a prior, and is fitted.

Each of three questions has a few named cues, and an answer that is a logistic function of a few mixtures of them.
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


@dataclass(frozen=True)
class Question:
    cues: tuple[str, ...]
    mixing: Array  # (cue + 1, mixture); the last row is a constant
    answers: Array  # (mixture + 1, answer)

    def log_odds(self, cues: Cues) -> Array:
        """(answer,)."""
        mixtures = np.tanh(np.array([*(cues[name] for name in self.cues), 1.0]) @ self.mixing)
        return mixtures @ self.answers[:-1] + self.answers[-1]

    def shares(self, cues: Cues) -> list[float]:
        """Each answer, from 0 to 1."""
        return (0.5 + 0.5 * np.tanh(self.log_odds(cues) / 2)).tolist()


@cache
def question(name: str) -> Question:
    """`name` is "outliers", "variance" or "spectrum"."""
    table = json.loads(files(__package__).joinpath("doubt.json").read_text("utf-8"))[name]
    mixing = np.array([*table["cues"].values(), table["constant"]])
    return Question(tuple(table["cues"]), mixing, np.array(table["answers"]).T)


def correlation(first: Array, second: Array) -> Array:
    """Pearson's, along the last axis; 0 where either does not vary."""
    first, second = (values - values.mean(axis=-1, keepdims=True) for values in (first, second))
    return np.vecdot(first, second) / np.sqrt(np.vecdot(first, first) * np.vecdot(second, second) + 1e-12)
