"""The map of a trained model, by whichever method it was made."""

from __future__ import annotations

from pathlib import Path

from bedres.grid import Window
from bedres.learning.model_folder import Model
from bedres.learning.networks.ensemble import Ensemble
from bedres.mapping.correction_map import CorrectionMap
from bedres.mapping.gaps.gap_map import GapMap
from bedres.region import Region
from bedres.runtime.ranks import Ranks


def model_map(
    model: Model,
    network: Ensemble,
    region: Region,
    folder: Path,
    ranks: Ranks,
    within: Window | None = None,
) -> GapMap | CorrectionMap:
    """Run the networks and the kriging over all ice, by blocks that are kept in `folder`.

    Given `within`, the map is good only inside that window.
    """
    method = GapMap if model.settings.learns_from_gaps else CorrectionMap
    return method(model, network, region, folder, ranks, within)
