import os
import resource
import signal
import struct
import subprocess
import time
import zipfile
import zlib
from pathlib import Path

import numpy as np
import pytest
from helpers import COMMAND, SAMPLE_DATA, pixels, spawn, tree

from smpca_cli.files import atomic


def test_values_are_rounded(smpca):
    np.save("x.npy", np.float32([10.4, 10.6, 65534.7]).reshape(1, 3, 1) / 65535)
    smpca("contaminate", "x.npy", "-o", "out", "--sigma", 0, "--format", "png")
    assert pixels("out/0.png").tolist() == [[10, 11, 65535]]


@pytest.mark.parametrize(
    ("name", "suffix"), [("tiff", "tif"), ("webp", "webp"), ("bmp", "bmp"), ("ppm", "ppm"), ("jpeg", "jpg")]
)
def test_format_chooses_another(smpca, faces, small, name, suffix):
    smpca("contaminate", faces, "-o", "out", "--sigma", 0, "--format", name)
    assert np.abs(pixels(f"out/4.{suffix}").astype(int) - small[4]).mean() <= (3 if name == "jpeg" else 0)


def test_inputs_are_never_overwritten(smpca, tmp_path, faces):
    smpca("fit", faces, "-o", "m.npz", "--plain")
    (tmp_path / "links").mkdir()
    (tmp_path / "links" / "3.png").symlink_to(faces / "3.png")
    smpca("contaminate", faces, "-o", "noisy")
    before = tree(tmp_path)
    for arguments in (
        "contaminate faces -o faces/../faces",
        "contaminate faces/3.png -o faces",
        "contaminate faces -o links",
        "fit faces -o faces/3.png",
        "reconstruct m.npz noisy -o faces --reference faces",
        "evaluate faces --model m.npz --report m.npz",
    ):
        assert "never overwritten" in smpca(*arguments.split(), "--force", status=1).err
    assert tree(tmp_path) == before


def test_existing_outputs_need_force_and_skip_existing_resumes(smpca, faces):
    smpca("denoise", faces, "-o", "out", "--fast")
    complete = tree("out")
    Path("out/3.png").unlink()
    Path("out/4.png").write_bytes(b"mine")
    assert "--force" in smpca("denoise", faces, "-o", "out", "--fast", status=1).err
    assert smpca("denoise", faces, "-o", "out", "--fast", "--skip-existing", "--json").json()["written"] == 1
    assert tree("out") == complete | {"4.png": b"mine"}
    smpca("denoise", faces, "-o", "out", "--fast", "--force")
    assert tree("out") == complete


@pytest.mark.parametrize("nameless", [True, False])
def test_an_interrupted_write_keeps_the_old_file(tmp_path, monkeypatch, nameless):
    if not nameless:
        monkeypatch.setattr(atomic, "_open_nameless", lambda _: None)
    atomic.write_bytes(tmp_path / "a", b"old")
    with pytest.raises(KeyboardInterrupt), atomic.atomic_file(tmp_path / "a") as file:
        file.write(b"half")
        raise KeyboardInterrupt
    assert tree(tmp_path) == {"a": b"old"}


def capped(kind, size):
    return lambda: resource.setrlimit(kind, (size, size))


def test_a_full_disk_keeps_the_old_model(smpca, tmp_path, faces):
    smpca("fit", faces, "-o", "m.npz", "--plain")
    before = tree(tmp_path)
    result = spawn("fit", faces, "-o", "m.npz", "--force", preexec_fn=capped(resource.RLIMIT_FSIZE, 5000))
    assert (result.returncode, result.stderr[:26]) == (1, "Error: Cannot write m.npz:")
    assert tree(tmp_path) == before


@pytest.mark.parametrize("sent", [signal.SIGINT, signal.SIGTERM, signal.SIGKILL])
def test_a_signal_leaves_whole_files_and_no_cache(tmp_path, sent):
    out, scratch = tmp_path / "out", tmp_path / "scratch"
    scratch.mkdir()
    arguments = [*COMMAND, "contaminate", SAMPLE_DATA, "-o", out, "--scale", "5", "--max-memory", "200MB"]
    environment = os.environ | {"TMPDIR": str(scratch)}
    interruptible = lambda: signal.signal(signal.SIGINT, signal.SIG_DFL)  # noqa: E731
    with subprocess.Popen(arguments, stderr=subprocess.PIPE, env=environment, preexec_fn=interruptible) as process:
        while process.poll() is None and not list(out.glob("*.png")):
            time.sleep(0.005)
        process.send_signal(sent)
        # The pipe closes only when the workers have ended too.
        assert b"Traceback" not in process.communicate(timeout=60)[1]
    assert process.returncode != 0
    assert 0 < len(tree(out)) < 60
    assert {pixels(path).shape for path in out.iterdir()} == {(480, 480, 3)}
    assert not list(scratch.iterdir())


def png_header(side):
    def chunk(body):
        return struct.pack(">I", len(body) - 4) + body + struct.pack(">I", zlib.crc32(body))

    header = chunk(b"IHDR" + struct.pack(">IIBBBBB", side, side, 8, 2, 0, 0, 0))
    return b"\x89PNG\r\n\x1a\n" + header + chunk(b"IDAT" + zlib.compress(bytes(100))) + chunk(b"IEND")


@pytest.mark.parametrize("side", [12_000, 100_000])
def test_a_huge_image_is_refused_from_its_header(tmp_path, side):
    (tmp_path / "huge.png").write_bytes(png_header(side))
    result = spawn("denoise", tmp_path, "-o", tmp_path / "out", preexec_fn=capped(resource.RLIMIT_AS, 900 << 20))
    assert result.returncode == 1
    assert "huge.png" in result.stderr
    assert "limit of 120,000,000 pixels" in result.stderr


@pytest.mark.parametrize("lies_in", ["zip", "array"])
def test_a_huge_model_is_refused_from_its_headers(tmp_path, lies_in):
    with zipfile.ZipFile(tmp_path / "m.npz", "w") as archive:
        with archive.open("center.npy", "w") as member:
            np.lib.format.write_array_header_1_0(member, {"descr": "<f4", "fortran_order": False, "shape": (10**9,)})
        if lies_in == "zip":
            archive.filelist[0].file_size = 4 * 10**9 + 128
    result = spawn("inspect", tmp_path / "m.npz", preexec_fn=capped(resource.RLIMIT_AS, 900 << 20))
    assert result.returncode == 1
    assert ("over the limit of 2.0GB" if lies_in == "zip" else "shorter than its header") in result.stderr
