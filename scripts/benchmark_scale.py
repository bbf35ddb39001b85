"""Time and peak memory past the budget, large photographs, and the bytes that a cluster moves."""

import pickle
import sys
import tempfile
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path

import numpy as np
from common import decibels, face_files, face_folder, print_heading, print_row, watched
from PIL import Image
from scipy.ndimage import gaussian_filter
from skimage import data

from smpca_cli import SMPCA, contaminate, load_images
from smpca_cli.algebra.runners import Inline
from smpca_cli.algebra.samples import Samples
from smpca_cli.machine.cluster import LARGEST_TASK
from smpca_cli.methods.engine import Centring, update_mode

BUDGET = ("--max-memory", "400MB")
RANKS = ("--rank", "20,15,3")


def copies(scratch: Path, count: int) -> Path:
    (folder := scratch / f"{count}_copies").mkdir(exist_ok=True)
    for copy in range(count):
        if not (link := folder / str(copy)).exists():
            link.symlink_to(face_folder())
    return folder


def growth(scratch: Path) -> None:
    print_heading("`fit --plain`, faces", "seconds", "ms an image", "peak MB", "projectors off by")
    expected = SMPCA((20, 15, 3)).fit(load_images(face_files())).loadings_
    for count in (1, 10, 100):
        model = scratch / f"{count}.npz"
        _, taken, peak = watched("fit", copies(scratch, count), "-o", model, "--plain", *RANKS, *BUDGET)
        pairs = zip(SMPCA.load(model).loadings_, expected, strict=True)
        gap = max(np.abs(a @ a.T - b @ b.T).max() for a, b in pairs)
        print_row([f"{750 * count:,}", taken, taken / (0.75 * count), round(peak), f"{gap:.0e}"])


def commands(scratch: Path) -> None:
    print_heading("Command, 7,500 faces", "seconds", "peak MB")
    faces, model, out = copies(scratch, 10), scratch / "m.npz", ("-o", scratch / "out", "--force")
    for name, arguments in {
        "fit --contaminate": ("fit", faces, "-o", model, "--contaminate"),
        "fit --method patch": ("fit", faces, "-o", scratch / "p.npz", "--method", "patch"),
        "contaminate": ("contaminate", faces, "-o", scratch / "noisy"),
        "denoise --fast": ("denoise", scratch / "noisy", "--fast", *out),
        "evaluate --plain": ("evaluate", faces, "--model", model, "--plain"),
        "reconstruct --plain": ("reconstruct", model, faces, "--plain", *out),
        "transform": ("transform", model, faces, "-o", scratch / "cores.npy"),
        "inspect": ("inspect", model, faces),
    }.items():
        _, taken, peak = watched(*arguments, *BUDGET)
        print_row([f"`{name}`", taken, round(peak)])


def photograph(scratch: Path) -> None:
    print_heading("`denoise`, megapixels", "noise", "seconds", "seconds a megapixel", "peak MB", "PSNR in", "PSNR out")
    clean = np.asarray(Image.fromarray(data.coffee()).resize((1250, 1000), Image.Resampling.LANCZOS)) / np.float32(255)
    noise = gaussian_filter(np.random.default_rng(0).standard_normal(clean.shape), (0.7, 0.7, 0))
    kinds = {"correlated": clean + 0.04 * noise / noise.std(), "with spikes": contaminate(clean, sample_axis=None)}
    for kind, repeats in (
        ("correlated", (1, 1)),
        ("correlated", (2, 5)),
        ("correlated", (8, 5)),
        ("with spikes", (2, 5)),
    ):
        noisy, size = np.rint(kinds[kind].clip(0, 1) * 255).astype(np.uint8), 1.25 * np.prod(repeats)
        Image.fromarray(np.tile(noisy, (*repeats, 1))).save(scratch / "a.png", compress_level=1)
        _, taken, peak = watched("denoise", scratch / "a.png", "-o", scratch / "out", "--force", "--max-memory", "2GB")
        result = np.asarray(Image.open(scratch / "out" / "a.png"))[:1000, :1250]
        print_row(
            [f"{size:g}", kind, taken, taken / size, round(peak), *(decibels(clean, x / 255) for x in (noisy, result))]
        )


class Weighing(Inline):
    """Notes the pickled size of each pass's function, which holds the model, and of one task's sum."""

    def __init__(self) -> None:
        self.sent = self.returned = 0

    def map(self, function: Callable, tasks: Sequence) -> Iterator:
        results = [function(task) for task in tasks]
        self.sent += len(pickle.dumps(function))
        self.returned += len(pickle.dumps(results[0]))
        return iter(results)


def traffic(_: Path) -> None:
    faces, scales = load_images(face_files()[:64], sample_axis=0), Weighing()
    model = SMPCA((20, 15, 3), sample_axis=0).fit(faces)
    samples, loadings = Samples.in_memory(np.moveaxis(faces, -1, 1), scales), model.loadings_
    for mode in (0, 1):
        update_mode(samples, Centring(np.moveaxis(model.center_, -1, 0), signs=True), loadings, mode)
    tasks = -(-1_000_000 // LARGEST_TASK)
    print_heading("A sweep", "model, kB a worker", "sums, kB a task", f"sums, MB for a million images ({tasks} tasks)")
    print_row(["", round(scales.sent / 1e3), round(scales.returned / 1e3), round(scales.returned * tasks / 1e6)])


if __name__ == "__main__":
    parts = {part.__name__: part for part in (traffic, growth, commands, photograph)}
    for asked in sys.argv[1:] or parts:
        with tempfile.TemporaryDirectory() as name:
            parts[asked](Path(name))
