"""The bed as a file, in each layout, and as a picture."""
