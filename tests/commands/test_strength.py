from itertools import pairwise
from pathlib import Path

import numpy as np
import pytest
import tifffile
from helpers import as_bytes, pixels, write_images
from scipy import ndimage

from smpca_cli import SmpcaError, denoise


@pytest.fixture
def noisy(tmp_path, small):
    return write_images(tmp_path / "noisy", as_bytes(small + np.random.default_rng(0).normal(0, 12, small.shape)))


@pytest.mark.parametrize("value", ["-1", "nan", "inf", "1e400", "much", "", "1,5", "1001"])
def test_a_bad_strength_is_refused_before_the_input_is_read(smpca, value):
    for command in ("denoise none -o out", "reconstruct none.npz none -o out", "evaluate none"):
        assert "--strength takes auto, or a number" in smpca(*command.split(), "--strength", value, status=2).err


@pytest.mark.parametrize("value", [-0.1, np.nan, np.inf, 10**400, "much", None, True, [1, 2], 1j])
def test_python_refuses_a_bad_strength(value):
    with pytest.raises(SmpcaError, match="strength takes auto"):
        denoise(np.zeros((16, 16)), strength=value, sample_axis=None)


def test_a_strength_needs_a_restoration(smpca, faces):
    smpca("fit", faces, "-o", "m.npz", "--plain")
    np.save("cubes.npy", np.random.default_rng(0).random((5, 5, 5, 6)))
    for command, why in {
        "reconstruct m.npz none -o out --plain": "--plain has none",
        "reconstruct m.npz none -o out": "m.npz has none",
        "evaluate none --model m.npz": "m.npz has none",
        "evaluate none --plain": "--plain has none",
        "evaluate none --method mpca,rompca": "only smpca and denoise",
        "evaluate none other": "only compared",
        "evaluate cubes.npy -o out": "not gray or colour",
    }.items():
        assert why in smpca(*command.split(), "--strength", 0, status=2).err
    assert not Path("out").exists()
    smpca("evaluate", faces, "--plain", "--strength", "auto")


def test_zero_writes_the_input(smpca, noisy):
    smpca("fit", noisy, "-o", "m.npz", "--rank", "5,5,2")
    assert "--strength 0" in smpca("denoise", noisy, "-o", "a", "--strength", 0).err
    smpca("reconstruct", "m.npz", noisy, "-o", "b", "--strength", 0)
    smpca("evaluate", noisy, "--model", "m.npz", "-o", "c", "--strength", 0)
    for folder in ("a", "b", "c/smpca-restored"):
        assert all(np.array_equal(pixels(Path(folder, file.name)), pixels(file)) for file in noisy.iterdir())


@pytest.mark.parametrize(("dtype", "suffix"), [("u2", "tif"), ("i2", "tif"), ("f4", "tif"), ("f8", "npy")])
def test_zero_keeps_deep_values(smpca, dtype, suffix):
    values = np.random.default_rng(0).normal(20_000, 900, (40, 40)).astype(dtype)
    write, read = (tifffile.imwrite, tifffile.imread) if suffix == "tif" else (np.save, np.load)
    write(f"a.{suffix}", values if suffix == "tif" else values[..., None])
    smpca("denoise", f"a.{suffix}", "-o", f"b.{suffix}", "--strength", 0)
    assert np.array_equal(read(f"b.{suffix}").squeeze(), values)
    given = values / np.float32(65535) if dtype == "u2" else values
    assert np.array_equal(denoise(values, strength=0, sample_axis=None), given)


@pytest.mark.parametrize("fast", [False, True])
@pytest.mark.parametrize("kind", ["clean", "white", "correlated", "spikes"])
def test_more_strength_never_removes_less(portraits, kind, fast):
    rng, image = np.random.default_rng(0), portraits[16:80, 16:80, :, 0]
    noise = rng.normal(0, 0.04, image.shape)
    added = {
        "clean": 0,
        "white": noise,
        "correlated": 2 * ndimage.gaussian_filter(noise, (0.8, 0.8, 0)),
        "spikes": noise * np.where(rng.random(image.shape) < 0.1, 10, 1),
    }
    image = np.clip(image + added[kind], 0, 1)
    results = (denoise(image, strength=s, fast=fast, sample_axis=None) for s in (0, 0.3, 0.9, 1, 1.2, 2, 5, 1000))
    removed = [np.std(image - result) for result in results]
    assert removed[0] == 0 and all(less <= more for less, more in pairwise(removed)), removed
    assert kind == "clean" or removed[1] < removed[3] < removed[5]


def test_the_command_passes_its_strength_on(smpca, noisy):
    def removed(strength):
        run = smpca("denoise", noisy / "0.png", "-o", "out", "--force", "--json", "--per-image", "--strength", strength)
        return run.json()["images"][0]["removed"]

    assert removed(0.5) == pytest.approx(removed(1) / 2, rel=0.02)
    assert removed(2) > removed(1)
