"""Finding a kernel's machine code, or having it made together with that of all the others."""

import os
import pickle
import sys
from collections import deque
from contextlib import suppress
from threading import Thread

from smpca_cli.restoration import notices
from smpca_cli.restoration.kernels.compiling import keeping
from smpca_cli.restoration.kernels.compiling.catalogue import VARIANTS
from smpca_cli.restoration.kernels.compiling.variants import Code, Variant

MOST_WORKERS = 4  # each takes a second to start

_codes: dict[Variant, Code] = {}
_handed_out: set[Variant] = set()  # workers that failed once would fail again


def _employ_worker(waiting: deque[Variant], made: dict[Variant, Code]) -> None:
    """Hand variants to one process until none is left, or it fails. It ends when its input closes."""
    from subprocess import DEVNULL, PIPE, Popen

    environment = {name: value for name, value in os.environ.items() if name != "NUMBA_DISABLE_JIT"}
    environment |= {"PYTHONPATH": os.pathsep.join(map(os.path.abspath, sys.path)), "OPENBLAS_NUM_THREADS": "1"}
    command = [sys.executable, "-P", "-m", f"{__package__}.worker"]
    with (
        suppress(OSError, EOFError, IndexError, pickle.UnpicklingError),
        Popen(command, stdin=PIPE, stdout=PIPE, stderr=DEVNULL, env=environment) as worker,
    ):
        assert worker.stdin and worker.stdout
        while True:
            pickle.dump(variant := waiting.popleft(), worker.stdin)
            worker.stdin.flush()
            made[variant] = pickle.load(worker.stdout)


def _made_by_workers(variants: list[Variant]) -> dict[Variant, Code]:
    """Those that other processes could make. Where Python is embedded in a program, there is none to start."""
    if getattr(sys, "frozen", False) or "py" not in os.path.basename(sys.executable or "").lower():
        return {}
    waiting, made, helpers = deque(variants), dict[Variant, Code](), []
    with suppress(RuntimeError):  # the system allows no more threads
        for _ in range(min(notices.cores_for_compiling(), MOST_WORKERS, len(variants)) - 1):
            helper = Thread(target=_employ_worker, args=(waiting, made), daemon=True)
            helper.start()
            helpers.append(helper)
    try:
        _employ_worker(waiting, made)
    except BaseException:
        waiting.clear()
        raise
    for helper in helpers:
        helper.join()
    return made


def _build(wanted: Variant, can_keep: bool) -> None:
    missing = [each for each in dict.fromkeys([*VARIANTS, wanted]) if each not in _codes and each not in _handed_out]
    _codes.update(_made_by_workers(missing) if missing else {})
    _handed_out.update(missing)
    if wanted not in _codes:  # slower, but it needs no other process, and shows what is wrong with a kernel
        from smpca_cli.restoration.kernels.compiling.translating import translate

        _codes[wanted] = translate(wanted)
    if not keeping.write(_codes) and can_keep:
        notices.announce_not_kept()


def _announce(can_keep: bool) -> None:
    if not _codes:  # one more variant takes only a moment
        notices.announce_compiling(kept=can_keep)


def code_for(variant: Variant) -> Code:
    """The caller keeps other threads out."""
    if variant not in _codes:
        _codes.update(keeping.read())
    if variant not in _codes:
        with notices.clock_stopped(), keeping.turn_to_write(_announce) as can_keep:
            _codes.update(keeping.read())
            if variant not in _codes:
                _build(variant, can_keep)
    return _codes[variant]
