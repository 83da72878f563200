"""The state of a training run, saved as one safetensors file."""

from __future__ import annotations

import json
from collections.abc import Callable, Mapping
from copy import deepcopy
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Generic, TypeVar

import numpy as np
import torch
from safetensors import SafetensorError, safe_open
from safetensors.torch import save_file
from torch import Tensor, nn

from bedres.errors import BedresError
from bedres.learning.optimiser import AdamW
from bedres.runtime.devices import reduced_type
from bedres.runtime.outputs import replacing
from bedres.settings import TrainSettings

Network = TypeVar("Network", bound=nn.Module)


@dataclass
class Progress:
    """How far a run has come. `sums` adds up the loss terms of the epoch under way."""

    step: int = 0
    history: list[dict[str, float]] = field(default_factory=list)
    sums: dict[str, float] = field(default_factory=dict)
    best_rmse: float | None = None
    best_step: int = 0
    finished: bool = False


class TrainingState(Generic[Network]):
    """The network, its moving average, the best such average so far, and the optimiser."""

    def __init__(self, network: Network, settings: TrainSettings, epsilon: float) -> None:
        self.network, self.record = network, Progress()
        self.average = deepcopy(network).eval().requires_grad_(False)
        self.best = deepcopy(self.average) if settings.patience else self.average
        device = next(network.parameters()).device
        self.optimiser = AdamW(network.parameters(), settings.weight_decay, epsilon)
        narrow = settings.mixed_precision and reduced_type(device) == torch.float16
        self.scaler = torch.amp.GradScaler("cuda", enabled=narrow)

    def _networks(self) -> dict[str, Network]:
        return {"network": self.network, "average": self.average, "best": self.best}

    def save(self, path: Path) -> None:
        groups = {name: network.state_dict() for name, network in self._networks().items()}
        groups |= {str(i): part for i, part in enumerate(self.optimiser.state)}
        tensors = {
            f"{group}/{name}": portable(tensor)
            for group, part in groups.items()
            for name, tensor in part.items()
        }
        notes = {"record": asdict(self.record), "scaler": self.scaler.state_dict()}
        with replacing(path) as draft:
            save_file(tensors, draft, {name: json.dumps(note) for name, note in notes.items()})

    def load(self, path: Path) -> None:
        groups: dict[str, dict[str, Tensor]] = {}
        try:
            with safe_open(path, "pt") as file:
                notes = {name: json.loads(note) for name, note in file.metadata().items()}
                for key in file.keys():  # noqa: SIM118 (not a dict)
                    group, name = key.split("/")
                    groups.setdefault(group, {})[name] = file.get_tensor(key)
        except SafetensorError as error:
            raise BedresError(
                f"{path}: the checkpoint is damaged ({error}). Start again with --overwrite."
            ) from None
        for name, network in self._networks().items():
            network.load_state_dict(groups.pop(name))
        for index, state in enumerate(self.optimiser.state):
            for name, value in groups.get(str(index), {}).items():
                state[name].copy_(value)
        if notes["scaler"]:
            self.scaler.load_state_dict(notes["scaler"])
        self.record = Progress(**notes["record"])


def portable(tensor: Tensor) -> Tensor:
    return tensor.detach().to("cpu", memory_format=torch.contiguous_format, copy=True)


def weights_of(network: nn.Module) -> dict[str, np.ndarray]:
    """Return a copy of a network's weights, as a model stores them."""
    return {name: portable(tensor).numpy() for name, tensor in network.state_dict().items()}


def with_weights(
    build: Callable[[], Network], weights: Mapping[str, np.ndarray], device: torch.device
) -> Network:
    """Build a network that is to map with these weights."""
    with torch.random.fork_rng(devices=[]):
        network = build()
    network.load_state_dict({name: torch.tensor(values) for name, values in weights.items()})
    network.to(device, memory_format=torch.channels_last)  # type: ignore[call-overload]
    return network.eval().requires_grad_(False)
