"""Stand-ins for a site's devices, which the drivers cannot tell from real ones."""
