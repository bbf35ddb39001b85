"""Standard streams that are closed, or whose reader leaves: the job goes on, and what it prints is dropped."""

import errno
import io
import os
import sys
from typing import Any, TextIO

# Windows reports a closed pipe as an invalid argument.
READER_GONE = {errno.EPIPE, errno.EBADF, errno.ECONNRESET} | ({errno.EINVAL} if os.name == "nt" else set())


class _Outlet(io.FileIO):
    def __init__(self, descriptor: int) -> None:
        super().__init__(descriptor, "w", closefd=False)
        # Results that a disk refuses are an error. A terminal that has hung up, or lost notes, are not.
        self._holds_results, self._broken = descriptor == 1 and not self.isatty(), False

    def write(self, data: Any) -> int:
        try:
            return len(data) if self._broken else super().write(data)
        except OSError as error:
            self._broken = True
            if self._holds_results and error.errno not in READER_GONE:
                raise OSError(error.errno, error.strerror, "Standard output") from None
            return len(data)


def _forgiving(stream: TextIO | None, descriptor: int) -> TextIO:
    if stream is not None and os.name == "nt" and stream.isatty():
        return stream  # a Windows console is not written as a file
    outlet = _Outlet(descriptor)
    by_line = descriptor == 2 or outlet.isatty() or getattr(stream, "write_through", False)
    encoding = stream.encoding if stream else "utf-8"
    return io.TextIOWrapper(io.BufferedWriter(outlet), encoding, "backslashreplace", line_buffering=by_line)


def settle_streams() -> None:
    # Otherwise the first files opened would get these numbers, and with them whatever a C library prints.
    while (descriptor := os.open(os.devnull, os.O_RDWR)) <= 2:
        pass
    os.close(descriptor)
    sys.stdout, sys.stderr = _forgiving(sys.stdout, 1), _forgiving(sys.stderr, 2)
