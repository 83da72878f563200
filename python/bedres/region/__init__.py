"""Reading region.nc: its fields, its picks, and splits of them."""
