"""The stage of the trend: the thickness that the surface, the flow and the prior suggest."""
