"""Scores, baselines, reports and the synthetic demonstration."""
