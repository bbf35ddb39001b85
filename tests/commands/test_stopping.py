"""Signals, and standard streams that are closed or fail."""

import os
import pty
import signal
import subprocess
import sys

import pytest
from helpers import COMMAND, tree

# The real entry point, around a job whose every thread has half written a file and sits in a call that, like a
# codec or the compiler, would go on for minutes and never returns to the interpreter.
STUCK = """
import hashlib, sys, threading
from pathlib import Path
from smpca_cli import __main__
from smpca_cli.machine.threads import Cores
from smpca_cli.commands import app
from smpca_cli.files import atomic

atomic._open_nameless = lambda _: None
both = threading.Barrier(2, lambda: print("stuck", flush=True))

def write(name):
    with atomic.atomic_file(Path(name)) as file:
        file.write(b"half")
        both.wait()
        hashlib.pbkdf2_hmac("sha512", b"", b"", 2_000_000_000)

def run():
    if sys.stderr.isatty():
        from smpca_cli.commands.console import TerminalFeedback
        TerminalFeedback().stage("Stuck")
    list(Cores(2).map(write, ["old", "new"]))

app.run = run
__main__.main()
"""


def end_stuck_job(folder, *signals, ignored=(), stderr=subprocess.PIPE):
    def prepare():
        for number in signals:
            signal.signal(number, signal.SIG_IGN if number in ignored else signal.SIG_DFL)

    environment = os.environ | {"TERM": "xterm", "NO_COLOR": ""}
    settings = {"cwd": folder, "env": environment, "stdout": subprocess.PIPE, "stderr": stderr, "preexec_fn": prepare}
    with subprocess.Popen([sys.executable, "-c", STUCK], **settings) as process:
        try:
            assert process.stdout.readline() == b"stuck\n"
            assert len(list(folder.glob(".*.part"))) == 2
            for number in signals:
                process.send_signal(number)
            assert not process.communicate(timeout=30)[1]
        finally:
            process.kill()
    return process.returncode


@pytest.mark.parametrize("sent", [signal.SIGINT, signal.SIGTERM, signal.SIGHUP])
def test_a_signal_waits_for_no_thread_and_leaves_no_partial_file(tmp_path, sent):
    (tmp_path / "old").write_bytes(b"whole")
    assert end_stuck_job(tmp_path, sent) == 128 + sent
    assert tree(tmp_path) == {"old": b"whole"}


def test_nohup_is_respected(tmp_path):
    assert end_stuck_job(tmp_path, signal.SIGHUP, signal.SIGTERM, ignored=[signal.SIGHUP]) == 128 + signal.SIGTERM


def test_the_cursor_comes_back(tmp_path):
    ours, theirs = pty.openpty()
    end_stuck_job(tmp_path, signal.SIGINT, stderr=theirs)
    os.close(theirs)
    text = b""
    with pytest.raises(OSError):  # how Linux reports the end
        while chunk := os.read(ours, 4096):
            text += chunk
    os.close(ours)
    assert 0 <= text.rfind(b"\x1b[?25l") < text.rfind(b"\x1b[?25h")


def in_shell(folder, line, **settings):
    return subprocess.run(["sh", "-c", f'exec "$@" {line}', "sh", *COMMAND], cwd=folder, timeout=120, **settings)


@pytest.mark.parametrize("streams", ["<&- >&- 2>&-", "", "1</dev/null 2>/dev/full"])
def test_streams_that_take_nothing_are_no_error(tmp_path, faces, streams):
    (faces / "notes.txt").write_text("makes the job print a note before it writes")
    gone, pipe = os.pipe()
    os.close(gone)
    result = in_shell(tmp_path, f"contaminate faces -o out {streams}", stdout=pipe, stderr=pipe)
    os.close(pipe)
    assert (result.returncode, len(tree(tmp_path / "out"))) == (0, 12)


def test_with_no_standard_error_a_failure_keeps_its_status_and_stays_out_of_the_results(tmp_path):
    result = in_shell(tmp_path, "fit absent -o m.npz 2>&-", stdout=subprocess.PIPE)
    assert (result.returncode, result.stdout) == (1, b"")


def test_results_that_a_full_disk_refuses_are_an_error(tmp_path):
    result = in_shell(tmp_path, "--version >/dev/full", stderr=subprocess.PIPE, text=True)
    assert result.returncode == 1
    assert result.stderr.startswith("Error: Standard output: No space left on device. Free")
    assert result.stderr.count("\n") == 1
