"""The CNN of the default method, one for each fold of the picks, and how it is run."""
