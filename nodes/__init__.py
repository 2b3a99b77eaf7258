"""What runs: the node framework, and the buses and observers built on it."""

from .commands import Parameter, Refused, Reply
from .node import Node
from .pubsub import Message, Publisher, Subscription
from .standalone import run
from .timers import Timer

__all__ = ["Message", "Node", "Parameter", "Publisher", "Refused", "Reply", "Subscription", "Timer", "run"]
