"""Acknowledged settings on disk, so that a node which restarts has them all."""

import hashlib
import os
import re
from pathlib import Path
from typing import Any, Literal

import msgspec


class Saved(msgspec.Struct):
    version: Literal[1]
    settings: dict[str, Any]
    commands: list[str]  # the latest command ids, which must not apply twice


def file_name(name: str) -> str:
    """A file name for any text: it stays in its folder, and differs even where letter case is ignored."""
    if re.fullmatch(r"[a-z0-9][a-z0-9_-]{0,63}", name):
        return name
    readable = re.sub(r"[^A-Za-z0-9]+", "_", name)[:32]
    return f"{readable}.{hashlib.sha256(name.encode()).hexdigest()[:10]}"


class Store:
    def __init__(self, folder: Path, *, durable: bool) -> None:
        """A `durable` store also survives a power cut, at the cost of waiting for the disk."""
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        self.folder = folder
        self.durable = durable

    def _path(self, key: str) -> Path:
        return self.folder / f"{file_name(key.replace('/', '-'))}.json"

    def load(self, key: str) -> Saved | None:
        path = self._path(key)
        try:
            return msgspec.json.decode(path.read_bytes(), type=Saved)
        except FileNotFoundError:
            return None
        except msgspec.DecodeError as error:
            raise ValueError(f"cannot read the settings in {path} ({error}); remove it to start afresh") from None

    def remove(self, key: str) -> None:
        self._path(key).unlink(missing_ok=True)

    def save(self, key: str, saved: Saved) -> None:
        path = self._path(key)
        with open(path.with_suffix(".new"), "wb") as file:
            file.write(msgspec.json.encode(saved))
            if self.durable:
                file.flush()
                os.fsync(file.fileno())
        os.replace(file.name, path)
        if self.durable:
            folder = os.open(self.folder, os.O_RDONLY)
            try:
                os.fsync(folder)
            finally:
                os.close(folder)
