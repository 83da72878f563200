"""Prediction: from a model and a region to the layers of a bed, and its files."""
