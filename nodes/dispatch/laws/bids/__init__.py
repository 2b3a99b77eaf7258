"""The bids law: supply curves are summed up a spanning tree, and awards are handed down it."""
