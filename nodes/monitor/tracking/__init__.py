"""From a fleet's messages to verdicts, events and the report, with no I/O. Start with `tracker.py`."""
