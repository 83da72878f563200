"""Telling formats apart, unpacking archives, and reading GIS files."""
