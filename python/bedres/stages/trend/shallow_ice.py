"""The first guess at a glacier's thickness, which needs no radar.

    h = level x h_flow x exp(-convexity x c) x sqrt(1 - exp(-d / (margin x l)))

h_flow is the thickness of shallow ice that carries the glacier's flux, c says how convex the
terrain is, d is the distance to a margin on land, and l is the glacier's own unit of length.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from bedres.constants import DAYS_A_YEAR, GRAVITY, ICE_DENSITY

# The slope under which the shallow-ice relation no longer thickens the ice. Land so flat is water.
FLAT = 0.03  # m/m
_REFERENCE = 60.0  # m: ice of this thickness has it for its unit of length
# 2 A (rho g)^3, with the rate factor A of temperate ice (Cuffey and Paterson 2010).
_SOFTNESS = 2 * 2.4e-24 * (ICE_DENSITY * GRAVITY) ** 3 * DAYS_A_YEAR * 86_400  # 1 / (m3 yr)
_SPEED_WEIGHT = 0.3
# A speed counts half at this value. Slower ones are mostly the noise of feature tracking.
_SLOW = 10.0  # m/yr


class Fitted(NamedTuple):
    level: float
    convexity: float
    margin: float


# Fitted by benchmarks/methods/first_guess.py to 15 glaciers of GlaThiDa (Welty et al. 2020), on
# OGGM's grids (Maussion et al. 2019) with outlines of RGI 6.
FITTED = Fitted(level=1.18, convexity=0.19, margin=5.2)


def length_for(thickness: np.ndarray | float) -> np.ndarray:
    """Return the unit of length l = sqrt(60 m x H), in metres, of ice that is H thick.

    The root is empirical: the relief of the bed grows wider more slowly than the ice thickens.
    """
    return np.sqrt(_REFERENCE * thickness)


def thickness_for_area(area: np.ndarray) -> np.ndarray:
    """Return a glacier's mean thickness: 28.5 m (A / km2)^0.357 (Chen and Ohmura 1990)."""
    return 28.5 * (area / 1e6) ** 0.357


def thickness_for_flux(log_flux: np.ndarray, slope: np.ndarray) -> np.ndarray:
    """Return the h, in metres, at which a slab that does not slide carries a flux q in m2/yr.

    q = 2 A (rho g slope)^3 h^5 / 5          (Cuffey and Paterson 2010, eq. 8.35)
    """
    return np.exp((log_flux + np.log(5 / _SOFTNESS, dtype=np.float32)) / 5 - 0.6 * np.log(slope))


def thickness_for_speed(speed: np.ndarray, slope: np.ndarray) -> np.ndarray:
    """Return the h, in metres, at which the surface of such a slab has a speed u in m/yr.

    u = 2 A (rho g slope)^3 h^4 / 4
    """
    return np.sqrt(np.sqrt(4 / _SOFTNESS * speed / (slope * slope * slope)))


def flow_thickness(log_flux: np.ndarray, slope: np.ndarray, speed: np.ndarray | None) -> np.ndarray:
    """Return h_flow: a geometric mean of the two, in which a known speed counts for up to 0.3.

    Ice that is much faster than its flux implies is sliding, so the speed's h counts as no more
    than twice the other.
    """
    thickness = thickness_for_flux(log_flux, slope)
    if speed is None:
        return thickness
    speed = np.nan_to_num(speed)
    weight = _SPEED_WEIGHT * speed * speed / (speed * speed + _SLOW**2)
    ratio = np.clip(thickness_for_speed(speed, slope) / thickness, 0.1, 2)
    return thickness * np.exp(weight * np.log(ratio))


def inland_thickness(flow: np.ndarray, convexity: np.ndarray) -> np.ndarray:
    """Return the first guess far from a margin."""
    return FITTED.level * flow * np.exp(-FITTED.convexity * convexity)


def margin_width(mean_thickness: np.ndarray) -> np.ndarray:
    return FITTED.margin * length_for(mean_thickness)
