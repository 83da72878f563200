"""Grids, windows into them, and derivatives on them."""
