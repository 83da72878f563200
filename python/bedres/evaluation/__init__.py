"""Scores at withheld radar, the baselines, and the report."""
