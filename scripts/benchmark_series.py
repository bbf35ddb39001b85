"""Planes that help each other: quality and time beside BM4D and DIPY's MP-PCA, and the cost of a long movie.

`python scripts/benchmark_series.py [peers] [speed] [long]` runs the named parts, or all. smpca is blind, and timed as
a whole command. The peers are one call, and BM4D is told the noise level. They need `pip install bm4d dipy`.
"""

import resource
import sys
import tempfile
from collections.abc import Callable
from functools import partial
from pathlib import Path
from time import perf_counter

import numpy as np
import tifffile
from common import data_folder, print_heading, print_row, smpca, watched
from skimage import data

CROP = np.s_[:32, 48:144, 32:128]  # BM4D is slow
SETS = {"video/walk": ("T", 20 / 255), "bands/toys": ("C", 30 / 255), "volume/brain": ("Z", 0.09)}
OURS = {"smpca denoise": [], "--fast": ["--fast"], "--along none": ["--along", "none"]}


def cpu_seconds() -> float:
    used = map(resource.getrusage, (resource.RUSAGE_SELF, resource.RUSAGE_CHILDREN))
    return sum(each.ru_utime + each.ru_stime for each in used)


def timed(function: Callable[[], np.ndarray]) -> tuple[np.ndarray, float, float]:
    """The result, its seconds, and its seconds on all cores together."""
    start, cpu = perf_counter(), cpu_seconds()
    return function(), perf_counter() - start, cpu_seconds() - cpu


def written(folder: Path, planes: np.ndarray, axis: str) -> Path:
    tifffile.imwrite(folder / "in.tif", planes, imagej=True, metadata={"axes": axis + "YXS"[: planes.ndim - 1]})
    return folder / "in.tif"


def ours(source: Path, flags: list[str]) -> np.ndarray:
    smpca("denoise", source, "-o", target := source.with_name("out.tif"), "--force", *flags)
    return tifffile.imread(target)


def bm4d_told(planes: np.ndarray, sigma: float) -> np.ndarray:
    from bm4d import bm4d

    return bm4d(planes, sigma)


def mp_pca(planes: np.ndarray) -> np.ndarray:
    """With the planes as DIPY's fourth axis, in windows of 7 x 7."""
    from dipy.denoise.localpca import mppca

    return np.moveaxis(mppca(np.moveaxis(planes, 0, -1)[:, :, None], patch_radius=np.array([3, 3, 0]))[:, :, 0], -1, 0)


def peers(folder: Path) -> None:
    print_heading("data", "method", "dB", "seconds", "CPU seconds", "CPU over smpca's")
    for name, (axis, sigma) in SETS.items():
        clean = tifffile.imread(data_folder() / f"{name}.tif")
        clean = (clean.mean(axis=3) if clean.ndim == 4 else clean)[CROP] / clean.max()
        noisy = (clean + sigma * np.random.default_rng(7).standard_normal(clean.shape)).astype(np.float32)
        methods = {label: partial(ours, written(folder, noisy, axis), flags) for label, flags in OURS.items()}
        methods |= {"BM4D, told": partial(bm4d_told, noisy, sigma), "MP-PCA": partial(mp_pca, noisy)}
        methods["smpca denoise"]()  # compiles
        first = 0.0
        for label, method in methods.items():
            result, seconds, cpu = timed(method)
            score, first = -10 * np.log10(np.square(result - clean).mean(axis=(1, 2))).mean(), first or cpu
            print_row([name, label, float(score), seconds, cpu, cpu / first])


def photons(count: int, side: int) -> np.ndarray:
    scene, rng = 5 + 30 * data.camera()[:: 512 // side, :: 512 // side] / 255, np.random.default_rng(7)
    return np.stack([rng.poisson(scene).astype(np.uint8) for _ in range(count)])


def speed(folder: Path) -> None:
    clips = np.concatenate([tifffile.imread(path) for path in sorted((data_folder() / "video").iterdir())])
    video = np.random.default_rng(7).normal(clips, 20).clip(0, 255).round().astype(np.uint8)
    print_heading("data", "seconds", "--along none", "ratio", "ratio of CPU seconds")
    for name, planes in {"64 colour frames of video": video, "400 frames of a still movie": photons(400, 256)}.items():
        source = written(folder, planes, "T")
        together, alone = (timed(partial(ours, source, flags))[1:] for flags in ([], ["--along", "none"]))
        print_row([name, together[0], alone[0], together[0] / alone[0], together[1] / alone[1]])


def long(folder: Path) -> None:
    print_heading("frames of 512 x 512, --max-memory 600MB", "seconds", "ms a frame", "CPU ms a frame", "peak MB")
    for count in (250, 2000):
        source, cpu = written(folder, photons(count, 512), "T"), cpu_seconds()
        _, seconds, peak = watched("denoise", source, "-o", folder / "out.tif", "--force", "--max-memory", "600MB")
        print_row([count, seconds, 1e3 * seconds / count, 1e3 * (cpu_seconds() - cpu) / count, round(peak)])


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        for part in (peers, speed, long):
            if part.__name__ in sys.argv or len(sys.argv) == 1:
                part(Path(scratch))
