"""The monitor on a terminal: charts and tables, the screen that holds them, and the keys. Start with `screen.py`."""
