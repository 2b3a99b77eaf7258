"""A network that pandapower's `to_json` wrote.

pandapower's own reader imports the modules that a file names, and calls their classes. This one takes only tables
and plain values, so no file is ever executed.
"""

import json
from typing import Any, cast

from .....nodes.framework.optional import library
from ...syntax.faults import Log

_PURPOSE = "reading a pandapower network"


def read_saved(text: str, file: str, log: Log) -> Any:
    pandapower = library("pandapower", _PURPOSE)
    net = pandapower.create_empty_network()
    try:
        contents = json.loads(text)["_object"]
        if isinstance(contents, str):
            contents = json.loads(contents)
        net.update({key: _plain(value) for key, value in contents.items() if not key.startswith(("_", "res_"))})
        controllers = net.controller
        net.controller = controllers.iloc[:0]  # they are only text here, which an upgrade would trip over
        pandapower.convert_format(net)
        net.controller = controllers
    except json.JSONDecodeError as error:
        log.stop(file, error.lineno, f"it is not whole JSON ({error.msg}); save the network again with to_json")
    except Exception as error:  # an upgrade of a damaged network can fail in any way
        log.stop(file, None, f"this pandapower network cannot be read ({error!r}); save it again with to_json")
    return net


def _plain(value: Any) -> Any:
    """A table, a number or a mapping of them. Any other object stays as the text that describes it."""
    if not isinstance(value, dict):
        return value
    entry = cast(dict[str, Any], value)
    if "_module" not in entry:
        return {key: _plain(each) for key, each in entry.items()}
    if entry["_class"] == "DataFrame" and entry.get("orient") == "split":
        return _table(entry)
    if entry["_module"] == "numpy" and entry["_class"].startswith(("float", "int")):
        return float(entry["_object"])
    return entry


def _table(entry: dict[str, Any]) -> Any:
    parts = json.loads(entry["_object"])
    table = library("pandas", _PURPOSE).DataFrame(parts["data"], index=parts["index"], columns=parts["columns"])
    if not len(table):
        table.index = table.index.astype("int64")
    for column, kind in entry.get("dtype", {}).items():
        is_whole = not table[column].isna().any()
        if kind.startswith(("float", "Int", "boolean")) or (is_whole and kind.startswith(("int", "uint", "bool"))):
            table[column] = table[column].astype(kind)
    return table
