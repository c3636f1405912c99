"""How many steps a solve needs, found before it is compiled."""
