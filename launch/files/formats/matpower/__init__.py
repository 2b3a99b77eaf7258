"""MATPOWER cases, read and never run."""
