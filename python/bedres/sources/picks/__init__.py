"""Radar picks: read from tables and grids, cleaned, and tied to a region."""
