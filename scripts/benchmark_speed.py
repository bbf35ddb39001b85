"""Each speed ratio beside its peer, in one run. Peers that are not installed are left out.

Name the parts to run (simulation, fit, ssim, faces, photographs, start, commands); all run by default.
With SMPCA_EARLIER set to a checkout of an earlier release, `faces` runs beside that too.
"""

import json
import os
import sys
import tempfile
import warnings
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import partial
from pathlib import Path
from unittest.mock import patch

import numpy as np
from common import data_folder, face_files, face_folder, print_heading, print_row, save_folder, seconds, smpca, watched
from compare_denoisers import bm3d_told
from PIL import Image
from skimage.metrics import structural_similarity

from smpca_cli import MPCA, ROMPCA, SMPCA, TPCALp, contaminate, load_images, ssim
from smpca_cli.algebra.tensors import from_storage
from smpca_cli.methods.simulation import RANKS as SIMULATED_RANKS
from smpca_cli.methods.simulation import simulate

RANKS, TOL = (20, 15, 3), 1e-6


def ratio_row(job: str, ours: float, peer: str, theirs: float, faster: bool = True) -> None:
    ratio = f"{theirs / ours:.3g} x as fast" if faster else f"{ours / theirs:.2f} x its time"
    print_row([job, f"{ours:.3g}", peer, f"{theirs:.3g}", ratio])


def tucker_peers(faces: np.ndarray) -> Iterator[tuple[str, Callable[[], object]]]:
    centred = np.ascontiguousarray(faces - faces.mean(axis=-1, keepdims=True))
    with suppress(ImportError):
        from tensorly.decomposition import partial_tucker

        for svd in ("randomized_svd", "truncated_svd"):
            settings = {"modes": [0, 1, 2], "tol": TOL, "svd": svd, "random_state": 0}
            yield f"TensorLy `partial_tucker`, {svd}", partial(partial_tucker, centred, list(RANKS), **settings)


def product_flops(shape: tuple[int, ...], sweeps: int) -> float:
    """The fit's matrix products. A scatter counts half, as only a triangle is computed."""
    height, width, channels, _ = shape
    cells, (down, across, _) = float(np.prod(shape)), RANKS
    a_sweep = 2 * (down + across) + across / width * height + down / height * width
    return cells * (height + width + channels + sweeps * a_sweep + 2 * down / height * across)


def fit_ratios() -> None:
    faces, model = load_images(face_files()), SMPCA(RANKS, tol=TOL)
    ours, job = seconds(lambda: model.fit(faces), 7), "SMPCA fit, 750 faces"
    square = np.ones((3000, 3000), np.float32)
    rate = 2 * 3000**3 / seconds(lambda: square @ square, 5)
    products = product_flops(faces.shape, len(model.objective_) - 1) / rate
    ratio_row(job, ours, f"its matrix products at {rate / 1e9:.0f} GFLOP/s", products, faster=False)
    for name, peer in tucker_peers(faces):
        with warnings.catch_warnings(action="ignore"):
            ratio_row(job, ours, name, seconds(peer))


def simulation_ratios() -> None:
    rng = np.random.default_rng(0)
    draws = [from_storage(simulate(law, 0.25, 200, "tensor", rng)) for law in ("gaussian", "t", "mixture") * 10]

    def times(*estimators: object, count: int = 30) -> np.ndarray:
        return np.array([[seconds(partial(e.fit, draw)) for e in estimators] for draw in draws[:count]])

    settings = {"ranks": SIMULATED_RANKS, "sample_axis": 0}
    ours, plain = times(SMPCA(**settings), MPCA(**settings)).mean(axis=0)
    ratio_row("SMPCA fit, simulation, M = 200", ours, "our MPCA", plain, faster=False)
    rivals = {"ROMPCA": ROMPCA(**settings)} | {f"TPCA-Lp, p = {p}": TPCALp(p=p, **settings) for p in (0.5, 1, 1.5)}
    for name, slowest in zip(rivals, times(*rivals.values(), count=6).max(axis=0), strict=True):
        ratio_row(f"{name}, the same, slowest of 6", slowest, "our MPCA", plain, faster=False)


def in_turns(*jobs: Callable[[], object], rounds: int = 3) -> np.ndarray:
    """Median seconds. Taking turns shows each job the same load on the machine."""
    return np.median([[seconds(job) for job in jobs] for _ in range(rounds)], axis=0)


def face_ratios(scratch: Path) -> None:
    noisy = contaminate(load_images(face_files()[:150]))
    folder, earlier = save_folder(scratch / "noisy", noisy), os.environ.get("SMPCA_EARLIER")
    for flags in ([], ["--fast"]):
        command = partial(smpca, "denoise", folder, "-o", scratch / "out", "--force", *flags)
        peers = {"the earlier release": partial(command, checkout=Path(earlier))} if earlier else {}
        ours, *theirs = in_turns(command, *peers.values())
        job = f"`{' '.join(['denoise', *flags])}`, 150 faces"
        for name, taken in zip(peers, theirs, strict=True):
            ratio_row(job, ours, name, taken)
        if told := bm3d_told(0.16):
            ratio_row(job, ours, "BM3D, 150 times one face", 150 * seconds(partial(told, noisy[..., 0]), 3))


def photograph_ratios(scratch: Path) -> None:
    crops, large = data_folder() / "cc15" / "noisy", scratch / "large"
    large.mkdir()
    squares = np.resize([np.asarray(Image.open(path)) for path in sorted(crops.iterdir())], (6, 8, 512, 512, 3))
    Image.fromarray(np.hstack(np.hstack(squares))).save(large / "a.jpg", quality=98, subsampling=0)
    for name, folder in {"`cc15`": crops, "12 megapixels": large}.items():
        command = partial(smpca, "denoise", folder, "-o", scratch / "out", "--force")
        jobs = (
            command,
            partial(command, "--fast"),
            partial(command, "--jobs", 1),
            partial(opencv_folder, folder, scratch),
        )
        ours, fast, alone, theirs = in_turns(*jobs, rounds=2)
        ratio_row(f"`denoise`, {name}", ours, "OpenCV's non-local means", theirs, faster=False)
        ratio_row(f"`denoise`, {name}", ours, "`--jobs 1`", alone)
        ratio_row(f"`denoise --fast`, {name}", fast, "`denoise`", ours)


def opencv_folder(folder: Path, scratch: Path) -> None:
    import cv2

    for path in sorted(folder.iterdir()):
        cv2.imwrite(str(scratch / "peer.png"), cv2.fastNlMeansDenoisingColored(cv2.imread(str(path)), None, 6, 6))


def start_ratios(scratch: Path) -> None:
    folder = save_folder(scratch / "one", contaminate(load_images(face_files()[:1])))
    command = partial(smpca, "denoise", folder, "-o", scratch / "out", "--force")
    with patch.dict(os.environ, NUMBA_CACHE_DIR=str(scratch / "compiled")):
        first, later = seconds(command), seconds(command, 5)
    ratio_row("`denoise`, one face", later, "the first run, which compiles", first)


def ssim_ratio() -> None:
    clean = load_images(face_files()[:150], sample_axis=0)
    noisy = contaminate(clean, sample_axis=0)
    wang = {"gaussian_weights": True, "use_sample_covariance": False, "data_range": 1, "channel_axis": -1}
    ours = seconds(lambda: [ssim(*pair, sample_axis=None) for pair in zip(clean, noisy, strict=True)], 3)
    theirs = seconds(lambda: [structural_similarity(*pair, **wang) for pair in zip(clean, noisy, strict=True)], 3)
    ratio_row("SSIM, 150 faces", ours, "scikit-image", theirs)


def whole_commands(scratch: Path) -> None:
    print_heading("Whole command, 750 faces", "seconds", "peak MB", "of which")
    faces, model, ranks = face_folder(), scratch / "m.npz", ",".join(map(str, RANKS))
    output, taken, peak = watched("fit", faces, "-o", model, "--rank", ranks, "--plain", "--json")
    parts, data = json.loads(output)["seconds"], 750 * 128 * 128 * 3 * 4 / 1e6
    detail = f"load {parts['load']:.2f} s, fit {parts['fit']:.2f} s; {peak / data:.2f} x the float32 data"
    print_row(["`fit --plain`", taken, round(peak), detail])
    for name, arguments in {
        "`reconstruct --plain`, writing PNG": ("reconstruct", model, faces, "-o", scratch / "plain"),
        "`evaluate --model`, two rows of SSIM": ("evaluate", faces, "--model", model),
    }.items():
        _, taken, peak = watched(*arguments, "--plain")
        print_row([name, taken, round(peak), ""])
    print_row(["`--help`", seconds(partial(smpca, "--help"), 9), "", ""])


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as name:
        print_heading("Job", "seconds", "Peer", "seconds", "Ratio")
        parts = {"simulation": simulation_ratios, "fit": fit_ratios, "ssim": ssim_ratio}
        writing = {
            "faces": face_ratios,
            "photographs": photograph_ratios,
            "start": start_ratios,
            "commands": whole_commands,
        }
        parts |= {part: partial(function, Path(name)) for part, function in writing.items()}
        for part in sys.argv[1:] or parts:
            parts[part]()
