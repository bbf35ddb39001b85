"""Finding candidate files, in a natural order, and naming them so that no two outputs collide."""

import codecs
import os
import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field
from itertools import count
from pathlib import Path
from unicodedata import normalize

from smpca_cli.errors import SmpcaError

IMAGE_SUFFIXES = frozenset(
    f".{suffix}"
    for suffix in [
        "avif",
        "bmp",
        "gif",
        "heic",
        "heif",
        "hif",
        "j2c",
        "j2k",
        "jfif",
        "jp2",
        "jpe",
        "jpeg",
        "jpf",
        "jpg",
        "jpx",
        "pbm",
        "pgm",
        "png",
        "pnm",
        "ppm",
        "tif",
        "tiff",
        "webp",
    ]
)


def has_image_suffix(name: str) -> bool:
    return os.path.splitext(name)[1].lower() in IMAGE_SUFFIXES


def _is_clutter(name: str) -> bool:
    return name.startswith(".") or name in ("__MACOSX", "@eaDir")


def natural_order(name: str) -> list[tuple[list[str | int], str]]:
    """A sort key that puts `2.png` before `10.png`, and never ties."""
    return [
        (
            [int(piece) if i % 2 else piece.casefold() for i, piece in enumerate(re.split("([0-9]+)", part))],
            part,
        )
        for part in name.split("/")
    ]


@dataclass
class Listing:
    root: str  # absolute
    names: list[str] = field(default_factory=list)  # relative to the root, with "/"
    passed_over: int = 0


def _identity(path: str | Path) -> tuple[int, int]:
    status = os.stat(path)
    return status.st_dev, status.st_ino


def _walk(listing: Listing, prefix: str, barred: frozenset[tuple[int, int]]) -> None:
    with os.scandir(os.path.join(listing.root, prefix)) as scan:
        entries = list(scan)
    for entry in entries:
        if _is_clutter(entry.name):
            listing.passed_over += 1
        elif os.path.isdir(entry.path):
            if (identity := _identity(entry.path)) not in barred:
                _walk(listing, f"{prefix}{entry.name}/", barred | {identity})
        # A broken link that is named like an image stays in, to be reported as unreadable.
        elif os.path.isfile(entry.path) or (has_image_suffix(entry.name) and not os.path.exists(entry.path)):
            listing.names.append(prefix + entry.name)
        else:
            listing.passed_over += 1


def list_folder(folder: Path, exclude: Sequence[Path] = ()) -> Listing:
    """Walk a folder. Links are followed, except into a folder's own ancestors or into `exclude`."""
    listing, real = Listing(os.path.abspath(folder)), folder.resolve()
    barred = [real, *real.parents, *(path for path in exclude if path.is_dir())]
    _walk(listing, "", frozenset(map(_identity, barred)))
    for file in (path.resolve() for path in exclude if path.is_file()):
        alike = {name for name in listing.names if name.rpartition("/")[2] == file.name}
        listing.names = [name for name in listing.names if name not in alike or (real / name).resolve() != file]
    listing.names.sort(key=natural_order)
    return listing


def list_paths(paths: Sequence[str], exclude: Sequence[Path] = ()) -> Listing:
    """Name the given files relative to the deepest folder that holds them all."""
    files, passed_over = set(), 0
    for path in paths:
        if not os.path.exists(path):
            raise SmpcaError(f"{path} is listed, but does not exist. List one path a line, or use -0 with -print0.")
        full = os.path.abspath(path)
        if os.path.isfile(full) and not _is_clutter(os.path.basename(full)) and "__MACOSX" not in Path(path).parts:
            files.add(full)
        elif not os.path.isdir(full):
            passed_over += 1
    for folder in map(os.path.abspath, exclude):
        # As in a walk: an output folder among the inputs is left out, one around them all is not.
        files = {file for file in files if not (file + os.sep).startswith(folder + os.sep)} or files
    root = os.path.commonpath([os.path.dirname(file) for file in files]) if files else os.getcwd()
    names = sorted((Path(file).relative_to(root).as_posix() for file in files), key=natural_order)
    return Listing(root, names, passed_over)


def split_path_list(text: bytes, null: bool) -> list[str]:
    """The paths in a list as `find`, an editor or PowerShell writes it."""
    if null:
        return [os.fsdecode(path) for path in text.split(b"\0") if path]
    if text.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        text = os.fsencode(text.decode("utf-16", "replace"))
    if b"\0" in text:
        raise SmpcaError("The list on standard input has NUL bytes. Add -0 for `find -print0`, or save it as UTF-8.")
    lines = map(os.fsdecode, text.removeprefix(codecs.BOM_UTF8).splitlines())
    # Spaces and quotes around a path are taken off only if no file really has them.
    paths = (line if os.path.lexists(line) else line.strip().strip('"') for line in lines)
    return [path for path in paths if path]


def folded(name: str) -> str:
    """What is left of a name on a file system that ignores letter case and Unicode form."""
    return normalize("NFD", normalize("NFD", name).upper().casefold())


def _numbered(keys: Sequence[str]) -> list[str]:
    """Of keys that are still alike, the second and later get a number."""
    taken, seen, result = set(map(folded, keys)), set(), []
    for key in keys:
        if folded(key) in seen:
            key = next(other for number in count(2) if folded(other := f"{key}~{number}") not in taken)
            taken.add(folded(key))
        seen.add(folded(key))
        result.append(key)
    return result


def unique_keys(names: Sequence[str]) -> list[str]:
    """Each name without its image extension, unless that would make two of them alike.

    A key names the output, seeds the noise and pairs files: `a.jpg` beside `a.png` keeps the key
    `a.jpg` and is written as `a.jpg.png`, whose key is `a.jpg` again.
    """
    keys = [os.path.splitext(name)[0] if has_image_suffix(name) else name for name in names]
    while True:
        counts = Counter(map(folded, keys))
        mended = [name if counts[folded(key)] > 1 else key for key, name in zip(keys, names, strict=True)]
        if mended == keys:
            return _numbered(keys)
        keys = mended
