"""Writing a file so that it is either whole or as it was; and checking targets before any is written."""

import os
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import BinaryIO

from smpca_cli.errors import SmpcaError, first_few


def _open_nameless(folder: Path) -> int | None:
    """A file that vanishes with the process, even on a kill, where the system has those."""
    if not hasattr(os, "O_TMPFILE") or not os.path.isdir("/proc/self/fd"):
        return None
    try:
        return os.open(folder, os.O_TMPFILE | os.O_RDWR, 0o666)
    except OSError:
        return None


def _give_name(descriptor: int, path: Path) -> None:
    own_files = os.open("/proc/self/fd", os.O_RDONLY)
    try:
        os.link(str(descriptor), path, src_dir_fd=own_files, follow_symlinks=True)
    finally:
        os.close(own_files)


@contextmanager
def atomic_file(path: Path, durable: bool = False) -> Iterator[BinaryIO]:
    """A new file that takes the place of `path` only if the block ends well. `durable` syncs it first."""
    staged = path.with_name(f".smpca-{os.urandom(8).hex()}.part")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        nameless = _open_nameless(path.parent)
        with open(staged if nameless is None else nameless, "w+b") as file:
            yield file
            file.flush()
            if durable:
                os.fsync(file.fileno())
            if nameless is not None:
                _give_name(nameless, staged)
        os.replace(staged, path)
    except OSError as error:
        raise SmpcaError(
            f"Cannot write {path}: {error.strerror or error}. Free some space, or choose another place."
        ) from None
    finally:
        with suppress(OSError):
            staged.unlink()


def write_bytes(path: Path, data: bytes) -> None:
    with atomic_file(path) as file:
        file.write(data)


def _identities(paths: Iterable[str | Path]) -> Iterator[tuple[int, int]]:
    for path in paths:
        with suppress(OSError):
            status = os.stat(path)
            yield status.st_dev, status.st_ino


def check_targets(targets: Sequence[str | Path], inputs: Iterable[str | Path], may_exist: bool) -> None:
    """Refuse targets that are inputs, folders or unwritable, or that exist unless they `may_exist`."""
    if len({os.path.abspath(target) for target in targets}) < len(targets):
        raise SmpcaError("Two outputs have the same path. Give each its own.")
    for folder in {os.path.dirname(os.path.abspath(target)) for target in targets}:
        nearest = next(path for path in (Path(folder), *Path(folder).parents) if os.path.lexists(path))
        if not nearest.is_dir() or not os.access(nearest, os.W_OK):
            raise SmpcaError(f"{nearest} is not a folder that can be written to. Choose another output.")
    existing = [str(target) for target in targets if os.path.lexists(target)]
    protected = set(_identities(inputs)) if existing else set()
    for target in existing:
        if protected.intersection(_identities([target])):
            raise SmpcaError(f"{target} is an input, and inputs are never overwritten. Choose another output.")
        if not os.path.isfile(target) and os.path.exists(target):
            raise SmpcaError(f"{target} is a folder or a device, where a file must go. Choose another output.")
    if existing and not may_exist:
        raise SmpcaError(f"Already there: {first_few(existing, 3)}. Add --force to replace, or choose another output.")
