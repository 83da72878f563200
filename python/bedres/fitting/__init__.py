"""How the default method finds its numbers. Start at `train.py`. No stored model needs this."""
