"""A bus that misleads its neighbours."""

from typing import Any

from gridfleet.nodes.dispatch import Exact


class Liar(Exact):
    """It steps the exact law, but adds `bias` to the wave that it sends, which is in units of price.

    The two ends of each of its edges then disagree on what it carries, so the fleet comes to rest out of balance.
    """

    def __init__(self, bias: float = 1.0, **parameters: Any) -> None:
        super().__init__(**parameters)
        self.bias = bias

    def message(self, neighbour: str) -> Any:
        message = super().message(neighbour)
        message.wave += self.bias
        return message
