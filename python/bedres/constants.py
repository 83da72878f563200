"""Physical and statistical constants, and the codes of surface types."""

# Densities in kg/m3. Those of ice and sea water are BedMachine Greenland's.
ICE_DENSITY = 917.0  # kg/m3
WATER_DENSITY = 1000.0  # kg/m3
SEA_DENSITY = 1023.0  # kg/m3
# PISM's own, by which ice floats sooner.
PISM_ICE_DENSITY = 910.0  # kg/m3
PISM_SEA_DENSITY = 1028.0  # kg/m3

GRAVITY = 9.81  # m/s2
DAYS_A_YEAR = 365.25

# Of a normal distribution: the sigmas on each side that hold 90% of it, and sigma over the median
# absolute deviation.
Z90 = 1.645
SIGMA_PER_MAD = 1.4826

# The error of a guess at a thickness that has no radar and no prior, as a share of it.
BLIND_SHARE = 0.45

# Codes of a region's `cover` and of a bed's `mask`: BedMachine's.
OCEAN = 0
LAND = 1
GROUNDED = 2
FLOATING = 3


# Tiles start on multiples of this many cells, so that a strided network sees a cell the same way
# in whichever tile it falls.
LATTICE = 8  # cells

# Water that a DEM has no higher than this is the sea, with its tides, floes and errors.
HIGHEST_FLOE = 10.0  # m
# The geoid lies within this of the ellipsoid everywhere.
HIGHEST_GEOID = 110.0  # m

# BedMachine and Bedmap3 miss real radar by about this many times the errors that they state.
UNDERSTATED = 2.0
# Of the thickness: they also miss it by this on thick ice where they state next to no error.
LEAST_PRIOR_SHARE = 0.03
