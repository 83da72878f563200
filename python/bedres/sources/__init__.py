"""Files in, a region out. Nothing here imports torch."""
