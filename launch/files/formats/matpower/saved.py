"""A case that MATLAB or Octave saved as a MAT-file."""

import struct
import warnings
import zlib
from pathlib import Path
from typing import Any, cast

import numpy as np

from ...syntax.decoding import read_bytes
from ...syntax.faults import MAX_FILE, Log
from .script import READ, Contents, Fields, Table
from .values import Matrix, Unknown

_COMPRESSED = 15  # the type of a zipped element


def _expanded(data: bytes) -> int:
    """Its size once unpacked, counted only as far as the limit."""
    order, at, total = "<" if data[126:128] == b"IM" else ">", 128, 0
    while at + 8 <= len(data) and total <= MAX_FILE:
        kind, size = struct.unpack_from(f"{order}II", data, at)
        body, at = data[at + 8 : at + 8 + size], at + 8 + size
        total += len(zlib.decompressobj().decompress(body, MAX_FILE + 1)) if kind == _COMPRESSED else size
    return total


def _fields(value: Any, prefix: str = "") -> Fields:
    if isinstance(value, np.ndarray):
        array = cast(Any, value)
        if array.dtype.names and array.size == 1:
            parts = (_fields(array[name].item(), f"{prefix}.{name}") for name in array.dtype.names)
            return {key: field for part in parts for key, field in part.items()}
        if array.dtype.kind in "fiub" and array.ndim == 2:
            return {prefix: Matrix(array.astype(float))}
    return {prefix: Unknown("it is not a table of real numbers")}


def read_saved(path: Path, log: Log) -> Contents:
    import io

    import scipy.io

    file, data = str(path), read_bytes(path, log)
    if data.startswith(b"MATLAB 7.3"):
        log.stop(file, None, "this is an HDF5 MAT-file; in MATLAB, save it again with `save -v7`, or as a .m file")
    try:
        too_large = data.startswith(b"MATLAB") and _expanded(data) > MAX_FILE
        with warnings.catch_warnings(action="ignore"):
            variables: dict[str, Any] = {} if too_large else cast(Any, scipy.io).loadmat(io.BytesIO(data))
        fields = {key: value for name, v in variables.items() for key, value in _fields(v, f".{name}").items()}
    except Exception:  # damage surfaces from scipy, numpy, struct or zlib
        log.stop(file, None, "it is not a MAT-file that can be read; save it again with `save -v7`, or as a .m file")
    if too_large:
        log.stop(file, None, f"it expands past the limit of {MAX_FILE >> 20} MB")
    homes = [key[:-4] for key in fields if key.endswith(".bus") and key.count(".") <= 2]
    if len(homes) > 1 and ".mpc" not in homes:
        log.stop(file, None, f"it holds several cases ({', '.join(home[1:] for home in homes[:8])}); save one alone")
    home = ".mpc" if ".mpc" in homes else next(iter(homes), "")
    contents = Contents({key[len(home) :]: value for key, value in fields.items() if key.startswith(f"{home}.")})
    for table in READ:
        if isinstance(value := contents.fields.get(f".{table}"), Matrix):
            contents.tables[table] = Table(value.cells, [None] * value.shape[0])
        elif value:
            log.stop(file, None, f"its {table} is not a table of real numbers")
    return contents
