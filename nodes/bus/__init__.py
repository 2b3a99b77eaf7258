"""A bus: the node that steps a price law, and the messages that it publishes."""

from .messages import BusSetpoint, BusState, BusStatus

__all__ = ["BusSetpoint", "BusState", "BusStatus"]
