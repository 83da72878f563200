"""The CNN of the default method, one for each fold of the picks: networks, tiles and objective."""
