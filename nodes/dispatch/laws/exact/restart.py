"""Starting afresh after a shortage behind a line or within a day.

Such a shortage winds the waves far from any answer, as it would an integrator, and unwinding can take much longer
than a cold start. So:

1. A bus whose price has run wild sets `wound` in its messages, and each bus that hears this does the same.
2. The first wound bus that sees its data or its edges change adds one to `epoch`.
3. Each bus that hears of a higher epoch takes it, and goes back to its starting price.
"""

from collections.abc import Mapping, Set

from msgspec.structs import replace

from .messages import MAX_EPOCH, LineWave


class RestartProtocol:
    """One bus's part in it."""

    __slots__ = ("_revision", "calm", "edges", "epoch", "wound")

    def __init__(self) -> None:
        self.epoch = 0
        self.wound = False
        self.calm = 0  # steps since anything changed, which whoever adapts the weights counts up
        self.edges: Set[str] = set()  # live at the last step
        self._revision = 0

    def restart_due(self, revision: int, heard: Mapping[str, LineWave]) -> bool:
        """Whether the bus must start afresh in this step. `revision` counts the changes to its own data."""
        epoch = self.epoch
        restart = False
        if revision != self._revision or heard.keys() != self.edges:
            restart = self.wound
            if restart and self.edges:  # what a bus went through alone has wound nobody else
                epoch = min(epoch + 1, MAX_EPOCH)
            self._revision = revision
            self.calm = 0
            self.edges = set(heard)
        neighbour_wound = False
        for edge in heard.values():
            if edge.epoch > epoch:
                epoch = edge.epoch
                neighbour_wound = bool(edge.wound)
            elif edge.wound and edge.epoch == epoch:
                neighbour_wound = True
        restart = restart or epoch != self.epoch
        self.epoch = epoch
        self.wound = neighbour_wound or (self.wound and not restart)
        return restart

    def current(self, heard: Mapping[str, LineWave], price: float) -> Mapping[str, LineWave]:
        """`heard`, in which a neighbour that is still in an older epoch counts as having started afresh at `price`."""
        return {name: edge if edge.epoch == self.epoch else _afresh(edge, price) for name, edge in heard.items()}


def _afresh(edge: LineWave, price: float) -> LineWave:
    return replace(edge, wave=price, angle=0.0, gain=0.0, used=0, reactive=None)
