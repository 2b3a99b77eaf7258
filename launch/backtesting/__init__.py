"""A site run through its own past, to see what it would have cost."""
