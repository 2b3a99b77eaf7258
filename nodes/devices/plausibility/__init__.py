"""Which readings are believed, whatever port they came through. None of it does I/O.

| File | Asks |
|---|---|
| `bounds.py` | Is a power within the device's range, and has a charge moved no further than power can move it? |
| `answering.py` | Does the meter answer the moves of the devices behind it? |
| `caution.py` | What do the batteries do while a meter is tested, or not believed? |
| `checks.py` | All of these, for the devices of one bus |
"""
