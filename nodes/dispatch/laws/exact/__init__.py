"""The exact law. Its equations are in `law.py`, its step with lines in `line_step.py`, and days in `horizon/`."""
