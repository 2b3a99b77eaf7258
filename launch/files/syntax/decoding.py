"""Bytes to text, for every kind of file: byte-order marks, UTF-16, code pages and line ends."""

import codecs
import os
from pathlib import Path

from .faults import MAX_FILE, Log

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def read_bytes(path: Path, log: Log) -> bytes:
    try:
        with path.open("rb") as file:
            too_large = os.fstat(file.fileno()).st_size > MAX_FILE
            data = b"" if too_large else file.read(MAX_FILE + 1)
    except OSError as error:
        log.stop(str(path), None, f"cannot read it: {error.strerror}")
    if too_large or len(data) > MAX_FILE:
        log.stop(str(path), None, f"it is larger than the limit of {MAX_FILE >> 20} MB")
    return data


def read_text(path: Path, log: Log, *, has_names: bool = True) -> str:
    """A code page cannot be told from the bytes, so a file that `has_names` gets a note of the guess."""
    data = read_bytes(path, log)
    if data.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        log.stop(str(path), None, "this is an archive, or a workbook of another kind; save it as .xlsx or CSV")
    if data.startswith((b"MATLAB 5", b"MATLAB 7")):
        log.stop(str(path), None, "this is a MAT-file; end its name with .mat")
    encoding = next((name for mark, name in _MARKS if data.startswith(mark)), None)
    if encoding is None and (head := data[:2000]).count(0) > len(head) // 4:
        encoding = "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    try:
        text = data.decode(encoding or "utf-8")
    except UnicodeDecodeError:
        if encoding:
            log.stop(str(path), None, f"it starts as {encoding.upper()} but is damaged; save it as UTF-8")
        text = data.decode("cp1252", errors="replace")
        if has_names:
            log.note(f"{path} is not UTF-8 and was read as Windows-1252; if names look wrong, save it as UTF-8")
    text = text.lstrip("\ufeff").rstrip("\x1a").replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
    if "\0" in text:
        log.stop(str(path), text.count("\n", 0, text.index("\0")) + 1, "this is not a text file")
    return text
