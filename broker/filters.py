"""The filters that a connection asks its broker for.

NATS sends a message once for each subscription that matches it, and Mosquitto may send it once in
all. So no two filters on the wire overlap: those that would are widened into one.
"""

from .topics import FilterTree, widen


class WireFilters:
    def __init__(self) -> None:
        self._tree: FilterTree[str] = FilterTree()
        self._qos: dict[str, int] = {}
        self._users: dict[str, int] = {}
        self._granted: set[str] = set()
        self._to_add: dict[str, None] = {}
        self._to_remove: list[str] = []

    def add(self, pattern: str, qos: int, retained: bool) -> None:
        covering = self._tree.find(pattern)
        if covering and widen(covering[0], pattern) == covering[0] and self._qos[covering[0]] >= qos:
            pattern = covering[0]
            self._users[pattern] += 1
            if retained:  # subscribing again is how MQTT asks for retained messages
                self._to_add[pattern] = None
            return
        users = 1
        while overlapping := self._tree.find(pattern):
            for other in overlapping:
                pattern, qos, users = (
                    widen(pattern, other),
                    max(qos, self._qos[other]),
                    users + self._users[other],
                )
                self._discard(other)
        self._tree.add(pattern, pattern)
        self._qos[pattern], self._users[pattern], self._to_add[pattern] = qos, users, None

    def remove(self, pattern: str) -> None:
        (covering,) = self._tree.find(pattern)
        self._users[covering] -= 1
        if not self._users[covering]:
            self._discard(covering)

    def _discard(self, pattern: str) -> None:
        self._tree.remove(pattern, pattern)
        del self._qos[pattern], self._users[pattern]
        self._to_add.pop(pattern, None)
        if pattern in self._granted:
            self._granted.remove(pattern)
            self._to_remove.append(pattern)

    def ask_again(self) -> None:
        self._to_add = dict.fromkeys(self._qos)

    @property
    def changed(self) -> bool:
        return bool(self._to_add or self._to_remove)

    def take_changes(self) -> tuple[list[tuple[str, int]], list[str]]:
        """The filters to subscribe to, with their QoS, and then those to drop."""
        add = [(pattern, self._qos[pattern]) for pattern in self._to_add]
        remove = [pattern for pattern in self._to_remove if pattern not in self._qos]
        self._granted.update(self._to_add)
        self._to_add, self._to_remove = {}, []
        return add, remove
