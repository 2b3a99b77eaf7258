"""The optimum, solved in one place. It is what a fleet is judged against, and no bus ever runs it."""
