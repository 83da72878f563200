"""The steps that every map shares: its passes over blocks, mass conservation, the bed's layers."""
