"""Puts ImageNet weights into an encoder, from the Hugging Face hub or from a local folder."""

from __future__ import annotations

from collections.abc import Iterable
from pathlib import Path

from safetensors import SafetensorError
from safetensors.torch import load_file
from torch import Tensor, nn

from bedres.errors import BedresError, first_line
from bedres.paper.networks.parts import library
from bedres.settings import ModelSettings

_FILE = "model.safetensors"
# Those that Wightman, Touvron and Jegou (2021) trained by their recipe A1.
_IN_TIMM = ("resnet18", "resnet34", "resnet50", "resnet101", "resnet152", "resnext50_32x4d")


def load_pretrained(network: nn.Module, settings: ModelSettings) -> None:
    """Fill the network's encoder, if it has one and the settings ask for that.

    The first convolution's three colours are repeated over the features, and scaled to match.
    """
    if not (settings.pretrained and settings.has_encoder):
        return
    from timm.models import adapt_input_conv

    encoder = network.get_submodule("encoder")
    path, own = _weights_file(settings), encoder.state_dict()
    try:
        weights = load_file(path)
    except (OSError, SafetensorError) as error:
        raise BedresError(f"{path}: cannot be read as weights ({first_line(error)}).") from None
    if settings.encoder.startswith("tu-"):
        weights = _as_in_encoder(weights, own)
    for name, values in weights.items():
        if name in own and values.ndim == 4 and values.shape[1] == 3 != own[name].shape[1]:
            weights[name] = adapt_input_conv(own[name].shape[1], values)
    layers = [name for name in weights if name.startswith("layer") and "num_batches" not in name]
    spare = [name for name in layers if name not in own]
    unfit = [name for name in own if name not in weights or weights[name].shape != own[name].shape]
    if unfit or spare:
        raise BedresError(
            f"{path}: these are not the weights of a {settings.encoder}: {(unfit or spare)[0]} "
            "does not fit. Set model.encoder to their architecture."
        )
    encoder.load_state_dict({name: weights[name] for name in own})


def _as_in_encoder(weights: dict[str, Tensor], own: Iterable[str]) -> dict[str, Tensor]:
    """An encoder from timm names "stages.0.weight" as "model.stages_0.weight"."""
    names = {name.removeprefix("model.").replace("_", "."): name for name in own}
    return {names.get(name.replace("_", "."), name): values for name, values in weights.items()}


def _weights_file(settings: ModelSettings) -> Path:
    from huggingface_hub import hf_hub_download

    name = settings.pretrained if isinstance(settings.pretrained, str) else _usual(settings.encoder)
    if (local := Path(name).expanduser()).exists():
        return local / _FILE if local.is_dir() else local
    try:
        return Path(hf_hub_download(name, _FILE))
    except Exception as error:  # The hub's client raises those of whichever HTTP library it has.
        raise BedresError(
            f"model.pretrained: {name} is no folder here, and its {_FILE} could not be fetched "
            f"from the Hugging Face hub ({first_line(error)}). Without a network, download that "
            "file elsewhere, and name its folder."
        ) from None


def _usual(encoder: str) -> str:
    from timm.models import get_pretrained_cfg

    if encoder in _IN_TIMM:
        return f"timm/{encoder}.a1_in1k"
    if encoder.startswith("tu-"):
        if known := get_pretrained_cfg(encoder.removeprefix("tu-")):
            return str(known.hf_hub_id)
    elif known := library().encoders.encoders[encoder]["pretrained_settings"].get("imagenet"):
        return str(known["repo_id"])
    raise BedresError(
        f"model.pretrained: no ImageNet weights are known for {encoder}. Name some on the Hugging "
        f"Face hub or in a folder, or set model.encoder to one of: {', '.join(_IN_TIMM)}."
    )
