"""How the CNN learns: its task in the gaps, its tiles, and its losses."""
