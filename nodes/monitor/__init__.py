"""Watching a fleet from its messages alone: a tracker with no I/O, and a screen that draws it."""
