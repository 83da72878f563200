"""Kriging, variograms and smooth fields. Nothing here imports torch."""
