"""PyPSA networks, read as its optimiser reads them."""
