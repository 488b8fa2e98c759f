"""What a device can be trusted to compute."""

import torch
from torch import Tensor


def has_float64(device: torch.device) -> bool:
    """Apple's has not."""
    if device.type in ("cpu", "cuda"):
        return True
    try:
        torch.empty(0, dtype=torch.float64, device=device)
    except (TypeError, RuntimeError):
        return False
    return True


def rounds_products(device: torch.device) -> bool:
    """Whether the program lets float32 products here round their factors to TF32 or bfloat16.

    Three digits are enough for a network, but not for a distance that is a difference of squares.
    """
    if device.type != "cpu":
        return torch.backends.cuda.matmul.fp32_precision == "tf32"
    allowed = torch.backends.mkldnn.matmul.fp32_precision  # type: ignore[attr-defined]
    if allowed == "tf32":
        return torch.cpu._is_amx_fp16_supported()
    return allowed == "bf16"


def for_products(factor: Tensor) -> Tensor:
    """``factor``, in a dtype whose products keep at least the digits of float32."""
    if rounds_products(factor.device):
        return factor.double()
    return factor


def on_host(tensor: Tensor) -> Tensor:
    """A small tensor that is never written in place, such as a buffer, on the CPU.

    Every read from a device waits for all its work, so the copy is kept with the tensor.
    """
    if tensor.is_cpu:
        return tensor
    if "_on_host" not in vars(tensor):
        vars(tensor)["_on_host"] = tensor.detach().cpu()
    return vars(tensor)["_on_host"]


def placed(values: Tensor, device: torch.device) -> Tensor:
    """``values`` from the CPU on ``device``, where ``on_host`` needs no read for them."""
    moved = values.to(device)
    if not moved.is_cpu:
        vars(moved)["_on_host"] = values
    return moved
