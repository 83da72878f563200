"""Features, networks, losses and the training loop."""
