"""The stage of conditioning: it makes the trend honour the picks, and gives the map its error."""
