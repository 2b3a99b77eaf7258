"""Formats that are not read, each refused by name with the way to convert it."""

import re

_SAVE = "savecase('case.m', mpc)"  # under Octave, savecase writes a .mat file in a format of Octave's own
_RAW = f"a PSS/E RAW file; in MATPOWER, run mpc = psse2mpc('FILE'); {_SAVE}, and add costs in a topology file"
_PYPOWER = (
    "a Python script, such as a PYPOWER case, which is never run; in Python, write its case out with "
    "scipy.io.savemat('case.mat', {'mpc': ppc})"
)
_PICKLE = "a pickle, and reading one can run any code; for a pandapower network, save it with to_json"
_HDF5 = "an HDF5 file; for a PyPSA network, save it with export_to_netcdf"
_BY_SUFFIX = {
    **dict.fromkeys((".raw", ".rawx"), _RAW),
    **dict.fromkeys((".xls", ".xlsb", ".ods", ".numbers"), "a workbook of another kind; save it as .xlsx or CSV"),
    ".py": _PYPOWER,
    ".mcap": "a recording, which only `simulate`, `replay` and `plot` take; give the topology that it was made from",
    **dict.fromkeys((".p", ".pkl", ".pickle"), _PICKLE),
    **dict.fromkeys((".h5", ".hdf5"), _HDF5),
}
_BY_CONTENT = {
    r"(?i)^\s*0\s*/\s*end of bus data|\A\s*[01]\s*,\s*[\d.]+.*/.*PSS.{0,3}E": _RAW,
    r"""^\s*ppc\s*\[["']bus["']\]\s*=""": _PYPOWER,
}


def foreign(suffix: str, text: str = "") -> str | None:
    what = _BY_SUFFIX.get(suffix) or next((w for p, w in _BY_CONTENT.items() if re.search(p, text, re.MULTILINE)), None)
    return what and f"this is {what}"


def is_case(text: str) -> bool:
    """Whether it is a MATPOWER case, whatever its name."""
    return re.search(r"(?m)^[ \t]*(function\b.*=|\w+\.bus\s*=\s*\[)", text) is not None
