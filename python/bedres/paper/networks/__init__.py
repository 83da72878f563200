"""Networks that map (tile, channel, row, col) features to one normalised residual a cell."""

from __future__ import annotations

from collections.abc import Callable

import torch
from torch import nn

from bedres.errors import BedresError, first_line
from bedres.paper.networks import baselines, deeplab
from bedres.settings import ModelSettings

BUILDERS: dict[str, Callable[[int, ModelSettings], nn.Module]] = {
    "deeplabv3plus": deeplab.DeepLabV3Plus,
    "cnn": baselines.dilated,
    "unet": baselines.with_aspp,
    "attention-unet": baselines.with_attention,
    "fpn": baselines.pyramid,
}

_TRIAL_TILE = 32  # cells a side


def build_network(inputs: int, settings: ModelSettings) -> nn.Module:
    """Return a network that reads so many channels. An encoder must show that it fits."""
    build = BUILDERS[settings.architecture]
    if not settings.has_encoder:
        return build(inputs, settings)
    try:
        network = build(inputs, settings)
        _freeze_unused(network, inputs)
    except (RuntimeError, ValueError, TypeError, AssertionError) as error:
        raise BedresError(
            f"model.encoder: segmentation-models-pytorch cannot make a {settings.architecture} of "
            f"{settings.encoder!r} ({first_line(error)}). Choose another encoder."
        ) from error
    return network


@torch.enable_grad()
def _freeze_unused(network: nn.Module, inputs: int) -> None:
    """Some encoders keep layers that they never run, whose gradients ranks would wait for."""
    network.eval()(torch.zeros(1, inputs, _TRIAL_TILE, _TRIAL_TILE)).sum().backward()
    for weight in network.train().parameters():
        weight.requires_grad_(weight.grad is not None)
        weight.grad = None
