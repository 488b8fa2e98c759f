"""The means and spreads of the columns, by cluster."""

import numpy as np
import torch
from torch import Tensor

from torchbnp._state import Tensors
from torchbnp.io.layout import Layout
from torchbnp.kernels import blocks, draws, sparse

_SKETCH = 128


def column_names(layout: Layout, width: int) -> list[str]:
    """Of the columns of ``as_points``, for dense rows."""
    names, levels = layout.names or [f"column {at}" for at in range(width)], layout.levels or [None] * width
    plain = [name for name, own in zip(names, levels, strict=True) if own is None]
    return plain + [f"{name} = {level}" for name, own in zip(names, levels, strict=True) for level in own or ()]


def as_points(x: Tensor, layout: Layout) -> Tensor:
    """(N, D) rows as dense points: a category has a column for each level, and sparse rows are projected at random."""
    if sparse.is_sparse(x):
        generator, values = draws.generator(0), x.values().float()
        places = torch.randint(2 * _SKETCH, (x.shape[1],), generator=generator)[x.col_indices()]
        signed = values.abs().sqrt() * values.sign() * (places % 2 * 2 - 1)
        points = values.new_zeros(x.shape[0], _SKETCH).index_put_((sparse.row_of_values(x), places // 2), signed, True)
        return torch.nn.functional.normalize(points)
    x = x if x.dtype in (torch.float32, torch.float64) else x.float()
    if not layout.levels:
        return x
    parts = [x[:, [own is None for own in layout.levels]]]
    for codes, own in zip(x.split(1, 1), layout.levels, strict=True):
        if own:
            parts.append(torch.where(codes.isnan(), codes, (codes == torch.arange(len(own))).to(x)))
    return torch.cat(parts, 1)


class Moments:
    """Sums of points and of their squares for each of ``size`` keys, about a first point. NaN cells are not counted."""

    def __init__(self, size: int):
        self._size = size
        self._sums: Tensors = {}

    def add(self, keys: Tensor, points: Tensor, left_out: Tensor | None = None) -> None:
        if not self._sums:
            blank = torch.zeros(self._size, points.shape[1], dtype=torch.float64)
            origin = points[:256].nanmedian(0).values.nan_to_num().double()
            self._sums = {"origin": origin, "counts": blank[:, :1].clone(), "first": blank, "second": blank.clone()}
        own = self._sums
        for block in blocks.slices(len(keys), 8 * points.shape[1]):
            at, gaps = keys[block], points[block] - own["origin"]
            if left_out is not None and left_out[block].any():
                at, gaps = at[~left_out[block]], gaps[~left_out[block]]
            seen = gaps.new_ones(len(at), 1)
            if gaps.sum().isnan():
                seen, own["counts"] = (~gaps.isnan()).double(), own["counts"].expand_as(own["first"]).contiguous()
                gaps.nan_to_num_()
            own["counts"].index_add_(0, at, seen.expand(-1, own["counts"].shape[1]))
            own["first"].index_add_(0, at, gaps)
            own["second"].index_add_(0, at, gaps.square_())

    def message(self) -> Tensors:
        return self._sums

    def absorb(self, message: Tensors, first_row: int = 0) -> None:
        if not (own := self._sums) or not message:
            self._sums = own or dict(message)
            return
        shift, counts, first = message["origin"] - own["origin"], message["counts"], message["first"]
        own["counts"] = own["counts"] + counts
        own["second"] += message["second"] + shift * (2 * first + counts * shift)
        own["first"] += first + counts * shift

    def pooled(self, groups: np.ndarray | None, size: int) -> tuple[Tensor, Tensor]:
        """The (size, D) means and variances of these groups of keys, or of all. NaN where nothing was seen."""
        own, at = self._sums, torch.zeros(self._size, dtype=torch.int64) if groups is None else torch.from_numpy(groups)
        counts, means, squares = (
            own[name].new_zeros(size, own[name].shape[1]).index_add_(0, at, own[name])
            for name in ("counts", "first", "second")
        )
        variances = squares.div_(counts).addcmul_(means.div_(counts), means, value=-1).clamp_min_(0)
        return means.add_(own["origin"]), variances
