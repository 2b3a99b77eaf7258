"""Economic dispatch with no central controller. The parts are `gridfleet.broker`, `.nodes` and `.launch`."""

__version__ = "0.1.0"
