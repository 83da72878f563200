"""The `gaps` method: learn from gaps cut into the picks, with and without the prior."""
