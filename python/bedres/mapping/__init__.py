"""From a trained network to a bed: calibration, conditioning on radar, writers."""
