"""How much a pick says of the ice around it, by its stated error and by where it lies.

Any glacier is thin at its margin, so a pick there says little of the interior. On a glacier that
lies whole on the grid, a place at a distance m from a margin of width w is *inland* by

    t = 1 - whole exp(-m / w)

To inland ice, a pick has the further noise 1 / u - 1, in units of the variance that is kriged. u
rises smoothly from 0 to 1 between t = 0.1 and 0.3. The margin itself is kriged without that noise,
and the one map gives way to the other between t = 0.15 and 0.75, so as to leave no ledge.
"""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np

from bedres.constants import BLIND_SHARE
from bedres.grids.physics import smoothstep

_DISCOUNTED = 0.1, 0.3  # values of t
_KRIGED_AS_MARGIN = 0.15, 0.75  # values of t
_LEAST_SAY = 1e-3


def inland_share(raw: Mapping[str, np.ndarray]) -> np.ndarray:
    """Return t, given the `raw_columns` of some places."""
    near = np.exp(-raw["raw.margin"] / np.maximum(raw["raw.margin_width"], 1))
    return 1 - raw["raw.whole"] * near


def margin_noise(inland: np.ndarray) -> np.ndarray:
    return 1 / np.maximum(smoothstep(inland, *_DISCOUNTED), _LEAST_SAY) - 1


def margin_weight(inland: np.ndarray) -> np.ndarray:
    """Return the weight of the margin's own kriging. It is 1 off the ice."""
    return 1 - smoothstep(np.nan_to_num(inland), *_KRIGED_AS_MARGIN)


def say(error: np.ndarray, mean: np.ndarray, inland: np.ndarray) -> np.ndarray:
    """Return what a pick counts for in a region's statistics, from 0 to 1.

        say = u / (1 + (e / 0.45 H)^2)

    So its stated `error` e is weighed against a blind guess, on ice of this `mean` thickness H.
    """
    return 1 / (1 + margin_noise(inland)) / (1 + np.square(error / (BLIND_SHARE * mean)))
