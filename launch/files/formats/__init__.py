"""Other programs' formats: MATPOWER cases, tables and networkx graphs."""
