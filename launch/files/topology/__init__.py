"""The keys of a topology file, read and written."""
