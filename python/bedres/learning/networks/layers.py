"""The paper's normalisation and activation, and a way to put them into a library's network."""

from __future__ import annotations

from collections.abc import Callable
from math import gcd

import segmentation_models_pytorch as smp
from torch import nn

from bedres.errors import BedresError, nearest
from bedres.settings import ModelSettings


def group_norm(channels: int) -> nn.Module:
    """Up to 32 groups, of at least two channels, so that even one pooled cell has a spread."""
    return nn.GroupNorm(gcd(32, max(channels // 2, 1)), channels)


def convert(network: nn.Module, norm: Callable[[int], nn.Module] = group_norm) -> nn.Module:
    """Replace batch normalisation with `norm`, and ReLU with LeakyReLU."""
    for name, child in network.named_children():
        if isinstance(child, nn.BatchNorm2d):
            setattr(network, name, norm(child.num_features))
        elif isinstance(child, nn.ReLU):
            setattr(network, name, nn.LeakyReLU(inplace=True))
        else:
            convert(child, norm)
    return network


def encoder_options(settings: ModelSettings) -> dict[str, str | None]:
    """Return the encoder arguments of a segmentation-models-pytorch network."""
    known = [name for name in smp.encoders.get_encoder_names() if name.startswith("resne")]
    if settings.encoder not in known:
        raise BedresError(
            f"model.encoder: {settings.encoder!r} is not a ResNet or ResNeXt of "
            f"segmentation-models-pytorch. Did you mean {nearest(settings.encoder, known)!r}?"
        )
    weights = "imagenet" if settings.pretrained else None
    return {"encoder_name": settings.encoder, "encoder_weights": weights}
