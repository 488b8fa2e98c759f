"""Functions that ONNX or its runtime lacks. They are written out in an export, and are torch's own otherwise."""

import math

import torch
from torch import Tensor

_SHIFT = 8  # from which Stirling's series is good to eleven places
_STIRLING = (1 / 12, -1 / 360, 1 / 1260, -1 / 1680)


def _is_for_onnx() -> bool:
    return torch.compiler.is_exporting() and torch.onnx.is_in_onnx_export()


def lgamma(x: Tensor) -> Tensor:
    """Of positive ``x``."""
    if not _is_for_onnx():
        return x.lgamma()
    z = x + _SHIFT
    result = (z - 0.5) * z.log() - z + math.log(2 * math.pi) / 2
    for index, coefficient in enumerate(_STIRLING):
        result = result + coefficient * z.reciprocal() ** (2 * index + 1)
    for step in range(_SHIFT):
        result = result - (x + step).log()
    return result


def hypot(x: Tensor, y: Tensor) -> Tensor:
    """For positive ``y``."""
    if not _is_for_onnx():
        return x.hypot(y)
    larger = x.abs().maximum(y)
    return larger * ((x / larger).square() + (y / larger).square()).sqrt()


def asinh(x: Tensor) -> Tensor:
    if not _is_for_onnx():
        return x.asinh()
    return x.sign() * (x.abs() + hypot(x, torch.ones_like(x))).log()


def inverse_forms(matrices: Tensor, vectors: Tensor) -> tuple[Tensor, Tensor]:
    """v' A^-1 v and log det A, for (..., D, D) positive definite A and (..., D) v: (...) each."""
    if not _is_for_onnx():
        factors, _ = torch.linalg.cholesky_ex(matrices)
        whitened = torch.linalg.solve_triangular(factors, vectors[..., None], upper=False)
        return whitened.square().sum((-2, -1)), 2 * factors.diagonal(dim1=-2, dim2=-1).log().sum(-1)
    forms = torch.zeros_like(vectors[..., 0])
    log_dets = torch.zeros_like(forms)
    for _ in range(vectors.shape[-1]):
        pivots = matrices[..., 0, 0]
        forms = forms + vectors[..., 0].square() / pivots
        log_dets = log_dets + pivots.log()
        ratios = matrices[..., 1:, 0] / pivots[..., None]
        vectors = vectors[..., 1:] - ratios * vectors[..., :1]
        matrices = matrices[..., 1:, 1:] - ratios[..., None] * matrices[..., :1, 1:]
    return forms, log_dets
