"""The compact DeepLabV3+ of the `bandpass` stack and of stored models of format versions 1 and 2.

The decoder is that of segmentation-models-pytorch, layer for layer and with the same names for the
weights. It is written out here for two reasons: that library takes seconds to import, and these
layers are so small that all fold models of an ensemble run as one, in grouped convolutions.
"""

from __future__ import annotations

from collections.abc import Sequence

import torch
from torch import Tensor, nn
from torch.nn import functional

from bedres.settings import ModelSettings

_DETAIL_CHANNELS = 48


class Compact(nn.Module):
    """A DeepLabV3+ decoder on a slim encoder of stride 8.

    Nothing in it sees the whole tile: biases replace normalisation, a 1 x 1 branch replaces image
    pooling, and upsampling has a fixed phase. No input more than `reach` cells away matters.
    """

    def __init__(self, inputs: int, settings: ModelSettings) -> None:
        super().__init__()
        width, fused = settings.channels, settings.channels + _DETAIL_CHANNELS
        self.reach = 48 + 8 * max(settings.aspp_rates)
        self.dropout = settings.dropout
        self.stem = nn.ModuleList([nn.Conv2d(inputs, width, 1)])
        self.quarter, self.eighth = _stage(width), _stage(width)
        dilated = [_biased(width, width, 3, rate) for rate in settings.aspp_rates]
        self.branches = len(dilated) + 2
        pyramid = {
            "convs": nn.ModuleList([_biased(width, width), *dilated, _biased(width, width)]),
            "project": _biased(self.branches * width, width),
        }
        aspp = [nn.ModuleDict(pyramid), _separable(width, width), _Bias(width)]
        self.decoder = nn.ModuleDict(
            {
                "aspp": nn.ModuleList(aspp),
                "block1": _biased(width, _DETAIL_CHANNELS),
                "block2": nn.ModuleList([_separable(fused, width), _Bias(width)]),
            }
        )
        for layer in self.modules():
            if isinstance(layer, nn.Conv2d):
                nn.init.kaiming_normal_(layer.weight, a=0.5)
        self.head = nn.Conv2d(width, 1, 1)
        for parameter in self.head.parameters():
            nn.init.zeros_(parameter)

    def forward(self, features: Tensor) -> Tensor:
        return Together([self]).forward(features)


class Together:
    """Runs several `Compact` networks on one input. Their channels lie side by side."""

    def __init__(self, fold_models: Sequence[Compact]) -> None:
        self.fold_models = fold_models
        self._weights = [dict(fold_model.named_parameters()) for fold_model in fold_models]

    def forward(self, features: Tensor) -> Tensor:
        """Take features averaged over 2 x 2 cells to (tile, fold, row, col) at full size."""
        half = _activate(self._convolve(features, "stem.0"))
        quarter = self._stage(half, "quarter")
        context = self._aspp(self._stage(quarter, "eighth"))
        context = functional.interpolate(context, scale_factor=2, mode="bilinear")
        fused = self._joined([context, self._biased(quarter, "decoder.block1")])
        coarse = self._convolve(
            self._separable(fused, "decoder.block2.0", "decoder.block2.1"), "head"
        )
        return functional.interpolate(coarse.contiguous(), scale_factor=4, mode="bilinear")

    def _stage(self, x: Tensor, name: str) -> Tensor:
        """Halve the resolution, symmetrically, and add a residual convolution."""
        x = _activate(self._convolve(x, f"{name}.down"))
        return _activate(x.add(self._convolve(x, f"{name}.mix"), alpha=0.5))

    def _aspp(self, x: Tensor) -> Tensor:
        first = self.fold_models[0]
        branches = [self._biased(x, f"decoder.aspp.0.convs.{i}") for i in range(first.branches)]
        x = self._biased(self._joined(branches), "decoder.aspp.0.project")
        x = functional.dropout(x, first.dropout, first.training)
        return self._separable(x, "decoder.aspp.1", "decoder.aspp.2")

    def _biased(self, x: Tensor, name: str) -> Tensor:
        return _activate(self._convolve(x, f"{name}.0", bias_of=f"{name}.1"))

    def _separable(self, x: Tensor, name: str, bias_of: str) -> Tensor:
        return _activate(self._convolve(self._convolve(x, f"{name}.0"), f"{name}.1", bias_of))

    def _convolve(self, x: Tensor, name: str, bias_of: str | None = None) -> Tensor:
        layer = self.fold_models[0].get_submodule(name)
        assert isinstance(layer, nn.Conv2d)
        bias = None
        if bias_of or layer.bias is not None:
            bias = self._gathered(f"{bias_of or name}.bias").flatten()
        weight = self._gathered(f"{name}.weight")
        groups = x.shape[1] // weight.shape[1]
        return functional.conv2d(
            x, weight, bias, layer.stride, layer.padding, layer.dilation, groups
        )

    def _gathered(self, name: str) -> Tensor:
        return torch.cat([weights[name] for weights in self._weights])

    def _joined(self, parts: list[Tensor]) -> Tensor:
        """Concatenate channels, fold model by fold model."""
        apart = [part.movedim(1, -1).unflatten(-1, (len(self.fold_models), -1)) for part in parts]
        return torch.cat(apart, dim=-1).flatten(-2).movedim(-1, 1)


def _activate(x: Tensor) -> Tensor:
    return functional.leaky_relu(x, inplace=True)


class _Bias(nn.Module):
    def __init__(self, channels: int) -> None:
        super().__init__()
        self.bias = nn.Parameter(torch.zeros(channels, 1, 1))


def _stage(width: int) -> nn.Module:
    down = nn.Conv2d(width, width, 4, stride=2, padding=1)
    return nn.ModuleDict({"down": down, "mix": nn.Conv2d(width, width, 3, padding=1)})


def _biased(inputs: int, outputs: int, size: int = 1, rate: int = 1) -> nn.Module:
    layer = nn.Conv2d(inputs, outputs, size, padding=size // 2 * rate, dilation=rate, bias=False)
    return nn.ModuleList([layer, _Bias(outputs)])


def _separable(inputs: int, outputs: int) -> nn.Module:
    depthwise = nn.Conv2d(inputs, inputs, 3, padding=1, groups=inputs, bias=False)
    return nn.ModuleList([depthwise, nn.Conv2d(inputs, outputs, 1, bias=False)])
