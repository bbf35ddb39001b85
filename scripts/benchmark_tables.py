"""Time and peak memory of a fit on a table of 35,000 faces, beside reading that table with pandas."""

import resource
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
from common import face_files, print_heading, print_row, seconds, watched

from smpca_cli import load_images

FACES, SIDE = 35_000, 48  # as FER2013
FIT = ("--plain", "--method", "mpca", "--rank", "10,10", "--max-iter", 1, "--max-memory", "200MB")


def write_table(path: Path) -> None:
    faces = np.rint(load_images(face_files(), size=(SIDE, SIDE), gray=True, sample_axis=0) * 255).astype(int)
    rows = [" ".join(map(str, face.ravel())) for face in faces]
    with path.open("w") as file:
        file.write("emotion,pixels,Usage\n")
        file.writelines(f"{number % 7},{rows[number % len(rows)]},Training\n" for number in range(FACES))


def read_with_pandas(path: Path) -> np.ndarray:
    return np.stack([np.fromstring(row, np.uint8, sep=" ") for row in pd.read_csv(path)["pixels"]])


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as name:
        write_table(table := Path(name) / "faces.csv")
        _, ours, our_peak = watched("fit", table, "-o", Path(name) / "m.npz", *FIT)
        theirs = seconds(lambda: read_with_pandas(table))
    their_peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e6
    print_heading(f"{FACES:,} faces", "seconds", "peak MB")
    print_row(["smpca, reading and one sweep of MPCA", ours, round(our_peak)])
    print_row(["pandas, reading alone", theirs, round(their_peak)])
    print_row(["ratio", ours / theirs, our_peak / their_peak])
