"""A device that computes on the CPU, but is as strict as CUDA: its tensors do not mix with the
CPU's, and NumPy cannot read them. Importing this changes PyTorch for good, so it runs as a program:

    python pretend_gpu.py REGION FOLDER

It does not enter code that asks for CUDA by name: pinned memory, CUDA's autocast and NCCL.
"""

import sys
from pathlib import Path

import torch
from torch.utils import _pytree as trees
from torch.utils.backend_registration import _setup_privateuseone_for_python_backend

from bedres.runtime import devices

_setup_privateuseone_for_python_backend("pretend")
torch.__future__.set_swap_module_params_on_conversion(True)
DEVICE = torch.device("pretend", 0)
# CUDA takes indices, and the source of a copy, from the CPU.
TAKE_FROM_CPU = ("aten::index", "aten::index_put", "aten::index_put_")


class Remote(torch.Tensor):
    """Has the shape and strides of the CPU tensor `payload`, which holds its numbers."""

    operations = 0
    __torch_function__ = torch._C._disabled_torch_function_impl

    def __new__(cls, payload):
        layout = {"strides": payload.stride(), "storage_offset": payload.storage_offset()}
        outer = cls._make_wrapper_subclass(
            cls, payload.shape, dtype=payload.dtype, device=DEVICE, **layout
        )
        outer.payload = payload
        return outer

    def __deepcopy__(self, seen):
        if id(self) not in seen:
            seen[id(self)] = twin = Remote(self.payload.clone()).requires_grad_(self.requires_grad)
            twin._is_param = getattr(self, "_is_param", False)
        return seen[id(self)]

    def tolist(self):
        return self.payload.tolist()

    @classmethod
    def __torch_dispatch__(cls, operation, _, args=(), kwargs=None):
        cls.operations += 1
        schema, given = operation._schema, (args, kwargs or {})
        may_mix = schema.name in TAKE_FROM_CPU and not is_local(args[0])
        local = [value for value in trees.tree_leaves(given) if is_local(value) and value.dim()]
        if local and not (may_mix or schema.name == "aten::copy_"):
            raise RuntimeError(f"{schema.name} mixes tensors of the CPU and of {DEVICE}")
        positional, named = trees.tree_map_only(Remote, lambda tensor: tensor.payload, given)
        destination = named.pop("device", None) or DEVICE
        result = operation(*positional, **named)
        if schema.is_mutable:
            return given[1].get("out", args[0]) if schema.returns else None
        if destination.type == "cpu":
            return result
        # A view of an ordinary tensor is ordinary, even under inference mode.
        is_view = any(one.alias_info for one in schema.returns) and not args[0].is_inference()
        with torch.inference_mode(torch.is_inference_mode_enabled() and not is_view):
            return trees.tree_map_only(torch.Tensor, Remote, result)


def is_local(value):
    return isinstance(value, torch.Tensor) and not isinstance(value, Remote)


def made_on_cpu(function):
    def make(*args, dtype=None, memory_format=None, **_):
        options = {"memory_format": memory_format} if memory_format else {}
        return Remote(function(*args, dtype=dtype, **options))

    return make


def copy_between(source, target, _=False):
    getattr(target, "payload", target).copy_(getattr(source, "payload", source))
    return target


# What has no tensor of this device among its arguments does not reach `__torch_dispatch__`.
KERNELS = torch.library.Library("aten", "IMPL")
KERNELS.impl("_copy_from", copy_between, "PrivateUse1")
KERNELS.impl("empty.memory_format", made_on_cpu(torch.empty), "PrivateUse1")
KERNELS.impl("empty_strided", made_on_cpu(torch.empty_strided), "PrivateUse1")
for overload in ("arange", "arange.start", "arange.start_step"):
    KERNELS.impl(overload, made_on_cpu(torch.arange), "PrivateUse1")


def check_strictness():
    remote = torch.ones(2, device=DEVICE)
    for mistake in (lambda: remote + torch.ones(2), remote.numpy):
        try:
            mistake()
        except (RuntimeError, TypeError):
            continue
        sys.exit("The pretend GPU allows what CUDA refuses.")


if __name__ == "__main__":
    from runtime.test_gpu import BUDGETS, commands

    check_strictness()
    devices.choose_device = lambda *_: DEVICE
    region, folder = map(Path, sys.argv[1:])
    for preset in BUDGETS:
        for name, command in commands(preset, region, folder / preset, "auto").items():
            before = Remote.operations
            command()
            # The default method maps by kernels, on the CPU.
            if (Remote.operations > before) != (preset == "paper" or name == "train"):
                sys.exit(f"{name} of {preset} ran on the wrong device.")
