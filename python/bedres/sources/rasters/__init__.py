"""Grids as their producers wrote them, read by window and resampled."""
