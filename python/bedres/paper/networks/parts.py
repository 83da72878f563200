"""Parts that the networks share, with the paper's normalisation and activation."""

from __future__ import annotations

from importlib import import_module
from math import ceil, gcd
from types import ModuleType

from torch import nn

from bedres.errors import BedresError, nearest
from bedres.settings import ModelSettings


def library() -> ModuleType:
    """Return segmentation-models-pytorch, which takes seconds to import."""
    return import_module("segmentation_models_pytorch")


def narrowed(channels: int, factor: int, multiple: int = 8) -> int:
    """Divide a width, and round it up to a multiple that group normalisation can split.

    >>> narrowed(256, 4), narrowed(16, 4)
    (64, 8)
    """
    return multiple * ceil(channels / factor / multiple)


def convolution(inputs: int, outputs: int, dilation: int = 1) -> nn.Sequential:
    """3 x 3 convolution, group normalisation, LeakyReLU."""
    return nn.Sequential(
        nn.Conv2d(inputs, outputs, 3, padding=dilation, dilation=dilation, bias=False),
        group_norm(outputs),
        nn.LeakyReLU(inplace=True),
    )


def head(inputs: int, dropout: float) -> nn.Module:
    """The last layer, started as those of DeepLabV3+ and the FPN are."""
    layers = nn.Sequential(nn.Dropout(dropout), nn.Conv2d(inputs, 1, 1))
    library().base.initialization.initialize_head(layers)
    return layers


def group_norm(channels: int) -> nn.Module:
    """Up to 32 groups, of at least two channels, so that even one pooled cell has a spread."""
    return nn.GroupNorm(1 if channels % 2 else gcd(32, channels // 2), channels)


def convert(network: nn.Module) -> nn.Module:
    """Replace batch normalisation with group normalisation, and ReLU with LeakyReLU."""
    for name, child in network.named_children():
        if isinstance(child, nn.BatchNorm2d):
            norm = group_norm(child.num_features)
            # That of timm's encoders holds its activation.
            if (activation := getattr(child, "act", None)) is not None:
                norm = convert(nn.Sequential(norm, activation))
            setattr(network, name, norm)
        elif isinstance(child, nn.ReLU):
            setattr(network, name, nn.LeakyReLU(inplace=True))
        else:
            convert(child)
    return network


def convert_around_encoder(network: nn.Module, settings: ModelSettings) -> nn.Module:
    """`convert` a network, but leave an encoder that will be pretrained as it was trained.

    Its batch normalisation is frozen: a few tiles of one glacier would give poor statistics.
    """
    from timm.layers import freeze_batch_norm_2d

    for name, child in network.named_children():
        if name == "encoder" and settings.pretrained:
            freeze_batch_norm_2d(child)
        else:
            convert(child)
    return network


def encoder_name(settings: ModelSettings) -> str:
    """Return the name of an encoder of segmentation-models-pytorch. "tu-" names one of timm's."""
    known = library().encoders.get_encoder_names()
    if settings.encoder not in known and not settings.encoder.startswith("tu-"):
        raise BedresError(
            f"model.encoder: {settings.encoder!r} is not an encoder of "
            f"segmentation-models-pytorch. Did you mean {nearest(settings.encoder, known)!r}?"
        )
    return settings.encoder
