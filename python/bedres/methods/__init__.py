"""What the two methods have in common: their presets, their stored models, and how those map."""
