"""Text before it means anything: decoding, the tree, values, units and faults."""
