"""Starting afresh after a shortage behind a line or within a day.

Such a shortage winds waves far from any answer, and unwinding can take much longer than a cold start. So a bus
whose price has run wild says that the fleet is `wound`, and word spreads. The first bus that then sees anything
change starts a new `epoch`, which spreads too, and each bus that hears of it goes back to its starting price.
"""

from collections.abc import Mapping

from msgspec.structs import replace

from .messages import MAX_EPOCH, LineWave


class RestartProtocol:
    __slots__ = ("_revision", "edges", "epoch", "wound")

    def __init__(self) -> None:
        self.epoch, self.wound = 0, False
        self._revision = 0
        self.edges: set[str] = set()  # live at the last step

    def restart_due(self, revision: int, heard: Mapping[str, LineWave]) -> bool:
        """`revision` counts the changes to the bus's own data."""
        epoch, restart = self.epoch, False
        if revision != self._revision or self.edges != set(heard):
            restart = self.wound
            if restart and self.edges:  # what a bus went through alone has wound nobody else
                epoch = min(epoch + 1, MAX_EPOCH)
            self._revision, self.edges = revision, set(heard)
        wound = False
        for edge in heard.values():
            if edge.epoch > epoch:
                epoch, wound = edge.epoch, edge.wound
            elif edge.wound and edge.epoch == epoch:
                wound = True
        restart = restart or epoch != self.epoch
        self.epoch, self.wound = epoch, wound or (self.wound and not restart)
        return restart

    def current(self, heard: Mapping[str, LineWave], price: float) -> Mapping[str, LineWave]:
        """A neighbour that has not yet heard of this epoch counts as having started afresh, at `price`."""
        if not self.epoch:
            return heard
        return {
            name: edge if edge.epoch == self.epoch else replace(edge, wave=price, angle=0.0, gain=0.0)
            for name, edge in heard.items()
        }
