"""The record of a model, whatever its method, and its upgrade from earlier format versions."""
