"""The map of a `gaps` model: each expert honours the picks, and the two are blended."""
