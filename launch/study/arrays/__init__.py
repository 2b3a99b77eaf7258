"""A whole fleet stepped at once in numpy, for sweeps.

This is the one place where a law is written a second time. tests/launch/study/test_arrays.py holds its prices to
those of the nodes at every step, so a change to either must be made to both.

An array has an entry for each bus, or for each *end*: a bus's side of one of its edges. No array is ever changed in
place once it is part of a state or of a message, so keeping an earlier one needs no copy.
"""
