"""What ice does everywhere: the numbers that the analogues start from, before any pick is seen.

benchmarks/methods/start.py fits them to public surveys, which start.json credits. That file also
has starts that each left some regions out, by which those regions can be scored.
"""

from __future__ import annotations

import json
import re
from collections.abc import Sequence
from importlib.resources import files
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from bedres.errors import BedresError


class Start(NamedTuple):
    """The terms of the Gaussian process in `fitting/analogues.py`. None has a unit.

    For each feature: the usual `response` of the bed to it, the `spread` of that from region to
    region, and its `relevance` to the likeness of two places.
    """

    response: Tensor
    spread: Tensor
    relevance: Tensor
    likeness: Tensor
    short: Tensor
    long: Tensor
    short_range: Tensor
    long_range: Tensor
    nugget: Tensor

    @classmethod
    def shipped(cls, features: Sequence[str], name: str) -> Start:
        """Return the start of this `name`, for some features.

        One that it lacks, such as a layer of the user's, has no usual response, and the median
        spread and relevance.
        """
        stored = _stored()
        if name not in stored["starts"]:
            raise BedresError(f"train.start: {name!r} is none of {', '.join(stored['starts'])}.")
        numbers = stored["starts"][name]
        for key in ("response", "spread", "relevance"):
            known = dict(zip(stored["features"], numbers[key], strict=True))
            usual = 0.0 if key == "response" else np.median(numbers[key])
            numbers[key] = [known.get(feature, usual) for feature in features]
        return cls(*(torch.tensor(numbers[key], dtype=torch.float64) for key in cls._fields))


def start_without(region: str) -> str:
    """Return the `train.start` that never saw the public region in a folder of this name."""
    left_out = _stored()["left_out"].items()
    return next((start for start, pattern in left_out if re.match(pattern, region)), "all")


def _stored() -> Any:
    return json.loads(files(__package__).joinpath("start.json").read_text())
