"""Bundled topologies, and the nodes and the law that they use. `gridfleet example` copies them."""
