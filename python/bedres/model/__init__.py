"""What every model is, whatever its method: its record, and the passes in which it maps."""
