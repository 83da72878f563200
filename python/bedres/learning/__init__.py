"""Features, networks, losses, the training loop, calibration and the model folder."""
