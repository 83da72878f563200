"""What every map shares: the executor of its stages, mass conservation, and the bed's layers."""
