"""pandapower networks, read as its DC optimal power flow reads them."""
