"""The private wrappers of the Rust kernels. They keep the conventions of `bedres.geometry`."""
