"""Ensembles of equally likely beds, each as rough as the radar, about a model's map."""
