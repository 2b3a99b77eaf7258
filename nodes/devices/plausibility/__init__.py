"""Which readings are believed, whatever port they came through. None of it does I/O.

| File | Asks |
|---|---|
| `bounds.py` | Is a power within the device's range, and has a charge moved no further than power can move it? |
| `answering.py` | Does the meter answer the moves of the devices behind it? |
| `behind.py`, `votes.py` | What are those devices doing, and has a reading gone with their move or against it? |
| `repeats.py`, `signs.py`, `probe.py` | Is it stuck, is there cause to test it, and what does the test find? |
| `caution.py`, `probe_room.py` | What do the batteries do meanwhile, and how far may they step inside the limits? |
| `checks.py` | All of these, for the devices of one bus |
"""
