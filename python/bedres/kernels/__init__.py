"""The Rust kernels that serve the method alone. They keep the conventions of `bedres.geometry`."""
