"""The manifest, and finding or fetching the files that it names."""
