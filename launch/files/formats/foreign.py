"""Formats that are not read, each refused by name with the way to convert it."""

import re

_SAVE = "savecase('case.m', mpc)"  # under Octave, savecase writes a .mat file in a format of Octave's own
_RAW = f"a PSS/E RAW file; in MATPOWER, run mpc = psse2mpc('FILE'); {_SAVE}, and add costs in a topology file"
_PYPOWER = (
    "a Python script, such as a PYPOWER case, which is never run; in Python, write its case out with "
    "scipy.io.savemat('case.mat', {'mpc': ppc})"
)
_PANDAPOWER = (
    "a pandapower network; in Python, write it out with "
    "from pandapower.converter.matpower import to_mpc; to_mpc(net, 'case.mat', init='flat')"
)
_PYPSA = (
    "a NetCDF file, as PyPSA writes; use its export_to_csv_folder, give loads.csv a row for each bus with no load, "
    "and write a topology file with `buses: loads.csv`, `generators: generators.csv` and `lines: lines.csv`"
)
_BY_SUFFIX = {
    **dict.fromkeys((".raw", ".rawx"), _RAW),
    **dict.fromkeys((".xls", ".xlsb", ".ods", ".numbers"), "a workbook of another kind; save it as .xlsx or CSV"),
    ".py": _PYPOWER,
    ".nc": _PYPSA,
}
_BY_CONTENT = {
    r'"_module"\s*:\s*"pandapower|"_class"\s*:\s*"pandapowerNet"': _PANDAPOWER,
    r"(?i)^\s*0\s*/\s*end of bus data|\A\s*[01]\s*,\s*[\d.]+.*/.*PSS.{0,3}E": _RAW,
    r"""^\s*ppc\s*\[["']bus["']\]\s*=""": _PYPOWER,
}


def foreign(suffix: str, text: str = "") -> str | None:
    what = _BY_SUFFIX.get(suffix) or next((w for p, w in _BY_CONTENT.items() if re.search(p, text, re.MULTILINE)), None)
    return what and f"this is {what}"


def is_case(text: str) -> bool:
    """Whether it is a MATPOWER case, whatever its name."""
    return re.search(r"(?m)^[ \t]*(function\b.*=|\w+\.bus\s*=\s*\[)", text) is not None
