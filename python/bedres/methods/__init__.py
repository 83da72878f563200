"""One folder a method. `choose` alone names them, and no method imports another."""
