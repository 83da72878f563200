"""Mixed precision, where the hardware has it. Heights and losses always stay float32."""

from __future__ import annotations

import torch


def reduced_type(device: torch.device) -> torch.dtype | None:
    """Return the 16-bit type that this device computes natively, if any."""
    if device.type == "cuda":
        native = torch.cuda.is_bf16_supported(including_emulation=False)
        return torch.bfloat16 if native else torch.float16
    # Without these instructions bfloat16 is emulated, and slower than float32.
    native = device.type == "cpu" and torch.cpu._is_avx512_bf16_supported()
    return torch.bfloat16 if native else None


def autocast(device: torch.device, wanted: bool) -> torch.autocast:
    dtype = reduced_type(device) if wanted else None
    kind = "cuda" if device.type == "cuda" else "cpu"
    return torch.autocast(kind, dtype=dtype, enabled=dtype is not None)
