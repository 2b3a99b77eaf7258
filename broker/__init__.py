"""How messages travel. Nothing here knows of power grids."""

from .endpoint import BrokerError, Endpoint
from .topics import escape, unescape

__all__ = ["BrokerError", "Endpoint", "escape", "unescape"]
