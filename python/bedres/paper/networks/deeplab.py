"""DeepLabV3+ (Chen et al. 2018), from the parts of segmentation-models-pytorch."""

from __future__ import annotations

from typing import Any

import torch
from torch import Tensor, nn

from bedres.paper.networks.parts import convert_around_encoder, encoder_name, library
from bedres.settings import ModelSettings

_OUTPUT_STRIDE = 16


class DeepLabV3Plus(nn.Module):
    """The encoder gives detail at a quarter of the resolution, and context at a sixteenth.

    The decoder widens that context with an atrous pyramid (ASPP), and joins it to the detail.
    Dropout follows the ASPP and the decoder.
    """

    def __init__(self, inputs: int, settings: ModelSettings) -> None:
        super().__init__()
        self.encoder = _encoder(inputs, encoder_name(settings))
        self.decoder = library().decoders.deeplabv3.decoder.DeepLabV3PlusDecoder(
            encoder_channels=self.encoder.out_channels,
            encoder_depth=len(self.encoder.out_channels) - 1,
            out_channels=settings.channels,
            atrous_rates=settings.aspp_rates,
            output_stride=_OUTPUT_STRIDE,
            aspp_separable=True,
            aspp_dropout=settings.dropout,
        )
        self.decoder.block2.append(nn.Dropout(settings.dropout))
        self.segmentation_head = library().base.SegmentationHead(
            settings.channels, 1, kernel_size=1, upsampling=4
        )
        convert_around_encoder(self, settings)

    def forward(self, inputs: Tensor) -> Tensor:
        levels = self.encoder(inputs.contiguous(memory_format=torch.channels_last))
        return self.segmentation_head(self.decoder(levels))


def _encoder(inputs: int, name: str) -> Any:
    """The last of five stages is dilated instead of halved. If it cannot be, it is left out."""
    get_encoder = library().encoders.get_encoder
    try:
        return get_encoder(name, inputs, depth=5, output_stride=_OUTPUT_STRIDE)
    except (ValueError, TypeError, AssertionError):
        return get_encoder(name, inputs, depth=4)
