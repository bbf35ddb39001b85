"""The file that keeps machine code between runs. Whatever is wrong with it, it only counts as empty."""

import os
import pickle
import sys
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from functools import cache
from hashlib import sha256

import llvmlite
from llvmlite import binding as llvm

from smpca_cli.restoration.kernels.compiling.catalogue import CATALOGUE
from smpca_cli.restoration.kernels.compiling.loading import numba_folder
from smpca_cli.restoration.kernels.compiling.variants import Code, Variant

_KERNELS = os.path.dirname(os.path.dirname(os.path.abspath(__file__)))
_NO_MATTER = {"NUMBA_CACHE_DIR", "NUMBA_DISABLE_JIT", "NUMBA_NUM_THREADS", "NUMBA_THREADING_LAYER"}


def sources() -> list[str]:
    """Every file that the machine code is made from. A kernel inlines parts and constants of the others."""
    listed = (os.path.join(os.path.dirname(_KERNELS), *name.split(".")[:-1]) + ".py" for name in CATALOGUE)
    found = (os.path.join(folder, name) for folder, _, names in os.walk(_KERNELS) for name in names)
    return sorted({*listed, *(path for path in found if path.endswith(".py"))})


@cache
def _source_digest() -> bytes:
    digest = sha256(llvmlite.__version__.encode())
    for path in (*sources(), os.path.join(numba_folder(), "_version.py")):
        with suppress(OSError), open(path, "rb") as file:
            digest.update(sha256(file.read()).digest())
    return digest.digest()


def _processor() -> list[str]:
    found = [llvm.get_process_triple(), llvm.get_host_cpu_name()]
    with suppress(RuntimeError):  # LLVM cannot list the features of some
        found.append(llvm.get_host_cpu_features().flatten())
    return found


def _user_folder() -> str:
    if sys.platform == "win32":
        return os.environ.get("LOCALAPPDATA") or os.path.expanduser("~")
    usual = "~/Library/Caches" if sys.platform == "darwin" else "~/.cache"
    return os.environ.get("XDG_CACHE_HOME") or os.path.expanduser(usual)


@cache
def _paths() -> list[str]:
    """Where the file may be, best first. Machines and installations that share a folder have a file each."""
    settings = sorted(item for item in os.environ.items() if item[0].startswith("NUMBA_") and item[0] not in _NO_MATTER)
    owner = ascii([_processor(), settings, _KERNELS, sys.implementation.cache_tag])
    folders = [os.path.join(_KERNELS, "__pycache__"), os.path.join(_user_folder(), "smpca")]
    if chosen := os.environ.get("NUMBA_CACHE_DIR"):
        with suppress(OSError):
            os.makedirs(chosen, exist_ok=True)
        folders = [chosen] if os.access(chosen, os.W_OK) and os.path.isdir(chosen) else [chosen, *folders]
    return [os.path.join(folder, f"smpca-{sha256(owner.encode()).hexdigest()[:16]}.nbc") for folder in folders]


def _seal(content: bytes) -> bytes:
    """It matches only if the content is whole, and was made from today's sources."""
    return sha256(_source_digest() + content).digest()


def read() -> dict[Variant, Code]:
    codes: dict[Variant, Code] = {}
    for path in _paths():
        with suppress(OSError), open(path, "rb") as file:
            seal, content = file.read(sha256().digest_size), file.read()
            if seal == _seal(content):
                codes |= pickle.loads(content)
    return codes


def write(codes: dict[Variant, Code]) -> bool:
    """Returns whether any place took them."""
    content = pickle.dumps(codes)
    for path in _paths():
        draft = f"{path}.{os.getpid()}.tmp"
        try:
            with open(draft, "wb") as file:
                file.write(_seal(content) + content)
            os.replace(draft, path)
        except OSError:
            with suppress(OSError):
                os.remove(draft)
        else:
            return True
    return False


@contextmanager
def turn_to_write(before_waiting: Callable[[bool], object] = bool) -> Iterator[bool]:
    """Wait for other processes that are compiling, so that the work is done once.

    Gives whether any place is writable, and tells `before_waiting` the same.
    """
    for path in _paths():
        with ExitStack() as held:
            try:
                os.makedirs(os.path.dirname(path), exist_ok=True)
                lock = held.enter_context(open(f"{path}.lock", "ab"))
            except OSError:
                continue
            before_waiting(True)
            with suppress(ImportError, OSError):  # with no locks, each compiles for itself
                import fcntl

                fcntl.flock(lock, fcntl.LOCK_EX)
            yield True
            return
    before_waiting(False)
    yield False
