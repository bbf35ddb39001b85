"""The samples of a folder, by how far they lie from a model."""

from dataclasses import dataclass

import numpy as np

from smpca_cli.algebra.tensors import Array
from smpca_cli.methods.outliers import CUTOFF, DISTANCES
from smpca_cli.records.outcome import Record


@dataclass(frozen=True)
class Ranking:
    names: list[str]
    scores: Array  # (sample, distance), standardised

    def records(self) -> list[Record]:
        """Most outlying first. A sample's score is the largest of its standardised distances."""
        largest = self.scores.max(axis=1)
        return [
            {"path": self.names[i], "score": float(largest[i]), "outlier": bool(largest[i] > CUTOFF)}
            | dict(zip(DISTANCES, self.scores[i].tolist(), strict=True))
            for i in np.argsort(-largest, kind="stable")
        ]
