"""Regions and models as objects, for arrays in and Datasets out.

Each call runs a command's own code in a temporary folder, which is gone when the call returns.
"""
