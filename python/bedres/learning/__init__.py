"""PyTorch: networks, losses, tiles, the training loop, inference, and a model's record."""
