import re
from itertools import permutations
from pathlib import Path

import numpy as np
import pytest
from helpers import SAMPLE_DATA, pixels, write_images
from skimage import data

from smpca_cli import MPCA, contaminate, load_images


def check_planted(smpca, folder, faces):
    faces, (height, width) = faces.copy(), faces.shape[1:3]
    faces[0] = 1 - faces[0]
    faces[1] = contaminate(faces[1], sigma=0.3, outlier_prob=0, sample_axis=None)
    faces[2] = data.coffee()[::3, ::4][:height, :width] / 255
    faces[3] = faces[3, ::-1]
    write_images(folder, np.round(faces * 255).astype(np.uint8))
    smpca("fit", folder, "-o", "m.npz")
    images = smpca("inspect", "m.npz", folder, "--json", "--plot", "map.png").json()["images"]
    order = [int(Path(image["path"]).stem) for image in images]
    assert [number for number in order if number != 3][:3] in map(list, permutations(range(3)))
    assert order.index(3) < 0.1 * len(faces)
    assert all(images[order.index(number)]["outlier"] for number in range(3))
    assert sum(image["outlier"] for image in images) - 4 < 0.1 * (len(faces) - 4)
    assert pixels("map.png").std() > 10


def test_planted_outliers_come_first_among_portraits(smpca, tmp_path, portraits):
    check_planted(smpca, tmp_path / "in", np.moveaxis(portraits, -1, 0))


@pytest.mark.parametrize("start", [0, 150, 300])
def test_planted_outliers_come_first_among_real_faces(smpca, tmp_path, georgia_files, start):
    check_planted(smpca, tmp_path / "in", load_images(georgia_files[start : start + 150], sample_axis=0))


def test_inspect_describes_a_model(smpca, faces):
    smpca("fit", faces, "-o", "m.npz", "--rank", "4,3,1", "--method", "mpca")
    facts, images, model = smpca("inspect", "m.npz", "--json").json(), load_images(faces), MPCA.load("m.npz")
    kept = np.square(model.transform(images)).sum() / np.square(images - model.center_[..., None]).sum()
    assert facts["retained"] == pytest.approx(kept, abs=1e-4)
    assert facts["compression_ratio"] == pytest.approx(12 * 2304 / (12 * 12 + 2304 + 32 * 4 + 24 * 3 + 3))
    text = smpca("inspect", "m.npz", "--plot", "plot.svg").out
    assert all(word in text for word in ("mpca", "32x24x3", "4x3x1", "Share retained", "Compression", "Converged"))
    assert "Leading loadings" in Path("plot.svg").read_text()
    assert "at least 8" in smpca("inspect", "m.npz", faces / "0.png", status=1).err


def test_the_report_is_self_contained_and_does_not_grow_with_the_folder(smpca, tmp_path, portraits):
    write_images(tmp_path / "few", np.moveaxis(np.round(portraits[..., :6] * 255).astype(np.uint8), -1, 0))
    smpca("evaluate", "few", "--contaminate", "--report", "few.html")
    rows = smpca("evaluate", SAMPLE_DATA, "--contaminate", "--report", "r.html", "--sheet", "s.png", "--json").rows()
    page = Path("r.html").read_text()
    wanted = ("Best", "Typical", "Worst", "removed", "Estimated noise", "Rank curves", "--report r.html")
    assert all(word in page for word in (*wanted, f"{rows['smpca-restored']['psnr']:.2f}"))
    assert set(re.findall(r'(?:src|href)="(.{5})', page)) == {"data:"}
    assert len(page) < 1.2 * len(Path("few.html").read_text())
    assert pixels("s.png").shape == (26 + 3 * 198, 6 + 5 * 198, 3)


def test_a_report_needs_no_reference(smpca, faces):
    smpca("fit", faces, "-o", "m.npz")
    smpca("reconstruct", "m.npz", faces, "-o", "out", "--report", "r.html")
    assert "Most changed" in Path("r.html").read_text()
