"""What both methods train with: standardised features, tiles, the loop and its checkpoints."""
