"""Which method some settings or a stored model ask for. No other shared file names one."""

from __future__ import annotations

from bedres.errors import BedresError
from bedres.methods import gaps, gaps_v2, residual
from bedres.methods.gaps.train import training_set_in_cells
from bedres.methods.method import Method, Predictor
from bedres.methods.residual.bandpass import BANDPASS
from bedres.model.record import Model
from bedres.paper import features, mapping, training
from bedres.settings import Settings

# The baselines of `compare` borrow features and a training set.
__all__ = ["BANDPASS", "method_of", "predictor_of", "training_set_in_cells"]

_PAPER = Method(
    record=Model[mapping.PaperFit],
    features=lambda _: features.PAPER,
    train=training.train,
    describe=training.describe,
    networks=mapping.networks,
    bed_map=mapping.PaperMap,
    ignored=training.ignored,
)


def method_of(settings: Settings) -> Method:
    """Return the method that these settings train."""
    if settings.features.stack == "gaps":
        return gaps.METHOD
    if settings.features.stack == "bandpass":
        raise BedresError(
            'features.stack = "bandpass" can no longer be trained, because its errbed was far too '
            "small between flight lines. Leave the key out. Stored models of it still map."
        )
    if settings.model.architecture == "compact":
        raise BedresError(
            'model.architecture = "compact" belongs to the default method. For the paper\'s, leave '
            "the key out, or choose cnn, unet, attention-unet or fpn."
        )
    return _PAPER


def predictor_of(settings: Settings, format_version: int) -> Predictor:
    """Return the code that a stored model maps with."""
    if settings.features.stack == "gaps":
        return gaps_v2.PREDICTOR if format_version <= 2 else gaps.METHOD
    return residual.PREDICTOR if format_version <= 3 else _PAPER
