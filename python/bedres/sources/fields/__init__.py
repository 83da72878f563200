"""The region's grid, and each gridded field on it."""
