"""Scores at withheld radar, the baselines, the report, and a synthetic glacier."""
