"""The nodes of a fleet that has no buses, from their processes' heartbeats."""

from rich.cells import cell_len
from rich.text import Text

from ...framework.text import natural, printable
from ..tracking.tracker import Tracker
from .panels import BAD, NOTE, fit, rule

_COUNTS = "ticks", "late", "dropped", "errors"
_COUNT_WIDTH = 9


def nodes_alone(tracker: Tracker) -> int:
    """How many nodes there are, or 0 if the fleet has any bus."""
    beats = [beat for _, beat, _ in tracker.processes.values()]
    if any(beat.buses for beat in beats) or any(bus.presence != "unseen" for bus in tracker.buses.values()):
        return 0
    return sum(len(beat.nodes) for beat in beats)


def node_panel(tracker: Tracker, width: int, height: int) -> list[Text]:
    """A row for each node. The counts are its whole process's, so they stand beside the first of that one's nodes."""
    processes = sorted(tracker.processes.values(), key=lambda process: natural(process[0]))
    rows = [(node, name, beat) for name, beat, _ in processes for node in beat.nodes]
    shown = rows[: max(height - 2, 0)]
    names = min(max(cell_len(printable(node)) for node, _, _ in rows) + 2, width // 3)
    names = max(names, len("node  "))
    places = min(max(width - names - len(_COUNTS) * _COUNT_WIDTH - 1, 0), 48)
    heading = " " + "node".ljust(names) + "process"[:places].ljust(places)
    lines = [
        rule("Nodes", width, f"{len(shown)} of {len(rows)}" if len(shown) < len(rows) else ""),
        Text(heading + "".join(count.rjust(_COUNT_WIDTH) for count in _COUNTS), "dim"),
    ]
    for node, process, beat in shown:
        line = Text.assemble(" ", fit(printable(node), names - 1), " ")
        line.append_text(fit(printable(f"{process} on {beat.host}"), places, "dim"))
        if node == beat.nodes[0]:
            line.append(f"{beat.ticks:>{_COUNT_WIDTH}}")
            for count, style in ((beat.late, NOTE), (beat.dropped, NOTE), (beat.errors, BAD)):
                line.append(f"{count:>{_COUNT_WIDTH}}", style if count else "dim")
        lines.append(line)
    return lines
