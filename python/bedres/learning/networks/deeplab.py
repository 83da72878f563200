"""DeepLabV3+ as published."""

from __future__ import annotations

from torch import nn

from bedres.learning.networks.parts import convert_around_encoder, encoder_options, library
from bedres.settings import ModelSettings


def published(inputs: int, settings: ModelSettings) -> nn.Module:
    """A ResNet at output stride 16, with dropout after the ASPP and after the decoder."""
    network = library().DeepLabV3Plus(
        **encoder_options(settings),
        encoder_output_stride=16,
        decoder_channels=settings.channels,
        decoder_atrous_rates=settings.aspp_rates,
        decoder_aspp_dropout=settings.dropout,
        in_channels=inputs,
    )
    network.decoder.block2.append(nn.Dropout(settings.dropout))
    return convert_around_encoder(network, settings)
