"""NetCDF, its compressed chunks, and text."""
