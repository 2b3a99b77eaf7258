"""Finding a fleet or a broker that this user runs on this machine.

Each holds a lock on a small file while it runs, so one that died leaves nothing that looks alive.
"""

import contextlib
import fcntl
import os
import tempfile
from collections.abc import Generator
from pathlib import Path

import msgspec

from .endpoint import DEFAULT_URL

_SUFFIX = ".gridfleet-running"  # stale files are removed, so no other file may look like one


class Entry(msgspec.Struct):
    url: str
    fleet: str | None
    version: int = 1


def runtime_folder() -> Path | None:
    """This user's own, for what must outlast a process. None if there can be none."""
    default = Path(tempfile.gettempdir(), f"gridfleet-{os.getuid()}")
    folder = Path(os.environ.get("GRIDFLEET_RUNTIME_DIR") or default)
    try:
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        return folder if folder.lstat().st_uid == os.getuid() else None
    except OSError:
        return None


@contextlib.contextmanager
def advertise(url: str, fleet: str | None) -> Generator[None]:
    folder = runtime_folder()
    if folder is None:
        yield
        return
    path = folder / f"{os.getpid()}{_SUFFIX}"
    with open(f"{path}.new", "wb") as file:
        fcntl.flock(file, fcntl.LOCK_EX)
        file.write(msgspec.json.encode(Entry(url, fleet)))
        file.flush()
        os.replace(file.name, path)
        try:
            yield
        finally:
            path.unlink(missing_ok=True)


def running() -> list[Entry]:
    folder = runtime_folder()
    entries: list[Entry] = []
    for path in sorted(folder.glob(f"*{_SUFFIX}")) if folder else ():
        with contextlib.suppress(OSError, msgspec.DecodeError), path.open("rb") as file:
            try:
                fcntl.flock(file, fcntl.LOCK_SH | fcntl.LOCK_NB)
                path.unlink()
            except BlockingIOError:
                entries.append(msgspec.json.decode(file.read(), type=Entry))
    return entries


def locate(url: str | None, fleet: str | None) -> tuple[str, str | None]:
    """Fill in a missing broker or fleet from the environment, then from what runs here."""
    url = url or os.environ.get("GRIDFLEET_BROKER")
    fleet = fleet or os.environ.get("GRIDFLEET_FLEET")
    entries = [entry for entry in running() if url in (None, entry.url)]
    found = sorted({(e.url, e.fleet) for e in entries if e.fleet and fleet in (None, e.fleet)})
    if len(found) > 1:
        choices = ", ".join(f"{name} on {where}" for where, name in found)
        raise ValueError(f"several fleets run here ({choices}); choose with --fleet or --broker")
    if found:
        return found[0]
    return url or next((entry.url for entry in entries), DEFAULT_URL), fleet
