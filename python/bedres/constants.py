"""Physical and statistical constants, and the codes of surface types."""

# Densities in kg/m3. Those of ice and sea water are BedMachine Greenland's.
ICE_DENSITY = 917.0
WATER_DENSITY = 1000.0
SEA_DENSITY = 1023.0

GRAVITY = 9.81  # m/s2
DAYS_A_YEAR = 365.25

# Of a normal distribution: the sigmas on each side that hold 90% of it, and sigma over the median
# absolute deviation.
Z90 = 1.645
SIGMA_PER_MAD = 1.4826

# Codes of a region's `cover` and of a bed's `mask`: BedMachine's.
OCEAN, LAND, GROUNDED, FLOATING = 0, 1, 2, 3
