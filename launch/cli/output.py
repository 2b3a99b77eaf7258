"""Standard output and error. Output that is lost is a failure, unless nobody was reading it any more."""

import contextlib
import errno
import os
import stat
import sys
from collections.abc import Generator


class OutputLost(OSError):
    pass


def prepare() -> None:
    """A closed stream gets a descriptor again, or the next file to be opened would take its place."""
    for fd, name, mode in ((1, "stdout", os.O_RDONLY), (2, "stderr", os.O_WRONLY)):
        if getattr(sys, name) is None:
            _replace(fd, mode)
            setattr(sys, name, open(fd, "w", closefd=False))  # noqa: SIM115 - it lasts as long as the process
        if hasattr(stream := getattr(sys, name), "reconfigure"):
            stream.reconfigure(errors="replace" if stream.encoding.lower().startswith("utf") else _spelling())


def _spelling() -> str:
    from ...nodes.monitor.ui.glyphs import SPELL

    return SPELL


def _replace(fd: int, mode: int) -> None:
    if (new := os.open(os.devnull, mode)) != fd:
        os.dup2(new, fd)
        os.close(new)


@contextlib.contextmanager
def unless_unread() -> Generator[None]:
    """Around writing to standard output. A reader may go, as `head` does, and so may a terminal."""
    try:
        yield
    except OSError as error:
        hung_up = error.errno == errno.EIO and stat.S_ISCHR(os.fstat(1).st_mode)
        _replace(1, os.O_WRONLY)  # or Python would try again, and complain, as it exits
        if error.errno != errno.EPIPE and not hung_up:
            why = "it is closed" if error.errno == errno.EBADF else error.strerror
            raise OutputLost(f"cannot write to standard output: {why}") from None
