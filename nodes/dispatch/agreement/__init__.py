"""How buses agree that a dispatch is safe to follow. Start with `rounds.py`; docs/agreement.md has the whole idea."""
