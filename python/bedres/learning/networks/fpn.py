"""A feature pyramid on a ResNet, with a semantic head that concatenates its four levels."""

from __future__ import annotations

from torch import nn

from bedres.learning.networks.parts import convert, encoder_options, group_norm, library, narrowed
from bedres.settings import ModelSettings


def pyramid(inputs: int, settings: ModelSettings) -> nn.Module:
    """The pyramid is `channels` wide, and each level of the head half that."""
    network = library().FPN(
        **encoder_options(settings),
        decoder_pyramid_channels=settings.channels,
        decoder_segmentation_channels=narrowed(settings.channels, 2, multiple=32),
        decoder_merge_policy="cat",
        decoder_dropout=settings.dropout,
        in_channels=inputs,
    )
    # The library always takes 32 groups, which in a narrow head leaves a lone cell no spread.
    for level in network.decoder.seg_blocks:
        for step in level.block:
            step.block[1] = group_norm(step.block[1].num_channels)
    return convert(network)
