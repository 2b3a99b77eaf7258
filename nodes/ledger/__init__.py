"""What was metered, and what it cost."""
