"""The files in which pandapower and PyPSA save their networks."""

import re
from pathlib import Path

from ..syntax.faults import Log, TopologyError
from ..syntax.tree import Item, from_python

_PANDAPOWER = r'"_class"\s*:\s*"pandapowerNet"'


def is_pypsa(path: Path) -> bool:
    """Whether it is a NetCDF file, or a folder that `export_to_csv_folder` wrote."""
    return path.suffix.lower() == ".nc" or all((path / table).is_file() for table in ("network.csv", "buses.csv"))


def is_pandapower(text: str) -> bool:
    return text.lstrip().startswith("{") and re.search(_PANDAPOWER, text) is not None


def read_network(path: Path, text: str, start: str | None, log: Log) -> Item:
    """A saved network as a topology file's tree. Its horizon begins with the row at the time `start`."""
    from .translation import Window

    file = str(path)
    try:
        if is_pypsa(path):
            from .pypsa import network

            translation = network.translate(network.read_saved(path, log), file, Window(start))
        else:
            from .pandapower.network import translate
            from .pandapower.saved import read_saved

            translation = translate(read_saved(text, file, log), file, Window(start))
    except TopologyError:
        raise
    except ValueError as error:
        log.stop(file, None, str(error))
    for note in translation.log.notes:
        log.note(note)
    if start and translation.horizon:
        translation.horizon.pop("first", None)  # the start gives the time of day
    return from_python(translation.keys({}), file)
