"""The means and spreads of the columns, by cluster."""

import numpy as np
import torch
from torch import Tensor

from torchbnp._state import Tensors
from torchbnp.io.layout import Layout
from torchbnp.kernels import blocks, draws, sparse

_SKETCH_COLUMNS = 128
_ORIGIN_ROWS = 256


def column_names(layout: Layout, width: int) -> list[str]:
    """Of the columns of ``as_points``, for dense rows."""
    names = layout.names or [f"column {index}" for index in range(width)]
    numeric = []
    categorical = []
    for name, levels in zip(names, layout.levels or [None] * width, strict=True):
        if levels is None:
            numeric.append(name)
        else:
            categorical += [f"{name} = {level}" for level in levels]
    return numeric + categorical


def as_points(x: Tensor, layout: Layout) -> Tensor:
    """(N, D) rows as dense points, in which a category has a column for each of its values."""
    if sparse.is_sparse(x):
        return _sketched(x)
    if x.dtype not in (torch.float32, torch.float64):
        x = x.float()
    if not layout.levels:
        return x
    is_numeric = [levels is None for levels in layout.levels]
    parts = [x[:, is_numeric]]
    for codes, levels in zip(x.split(1, 1), layout.levels, strict=True):
        if levels:
            one_hot = (codes == torch.arange(len(levels))).to(x)
            parts.append(torch.where(codes.isnan(), codes, one_hot))
    return torch.cat(parts, 1)


def _sketched(x: Tensor) -> Tensor:
    """Sparse rows as dense points of unit length: each column is added to a random one, with a random sign."""
    hashes = torch.randint(2 * _SKETCH_COLUMNS, (x.shape[1],), generator=draws.generator(0))
    hashes = hashes[x.col_indices()]
    signs = hashes % 2 * 2 - 1
    values = x.values().float()
    signed_roots = values.abs().sqrt() * values.sign() * signs
    points = values.new_zeros(x.shape[0], _SKETCH_COLUMNS)
    points.index_put_((sparse.row_of_values(x), hashes // 2), signed_roots, accumulate=True)
    return torch.nn.functional.normalize(points)


class Moments:
    """Sums of points and of their squares for each of ``n_keys`` keys. NaN values are not counted.

    The sums are taken about an origin among the first points, so that a large offset costs no precision.
    """

    def __init__(self, n_keys: int):
        self._n_keys = n_keys
        self._sums: Tensors = {}

    def _start(self, points: Tensor) -> None:
        shape = (self._n_keys, points.shape[1])
        self._sums = {
            "origin": points[:_ORIGIN_ROWS].nanmedian(0).values.nan_to_num().double(),
            # One count serves all columns until a NaN is met.
            "counts": torch.zeros(self._n_keys, 1, dtype=torch.float64),
            "first": torch.zeros(shape, dtype=torch.float64),
            "second": torch.zeros(shape, dtype=torch.float64),
        }

    def add(self, keys: Tensor, points: Tensor, left_out: Tensor | None = None) -> None:
        """(N, d) ``points`` under their (N,) ``keys``, but for those in the (N,) mask ``left_out``."""
        if not self._sums:
            self._start(points)
        sums = self._sums
        for block in blocks.slices(len(keys), 8 * points.shape[1]):
            block_keys = keys[block]
            offsets = points[block] - sums["origin"]
            if left_out is not None and left_out[block].any():
                block_keys = block_keys[~left_out[block]]
                offsets = offsets[~left_out[block]]
            seen = offsets.new_ones(len(block_keys), 1)
            if offsets.sum().isnan():
                seen = (~offsets.isnan()).double()
                sums["counts"] = sums["counts"].expand_as(sums["first"]).contiguous()
                offsets.nan_to_num_()
            sums["counts"].index_add_(0, block_keys, seen.expand(-1, sums["counts"].shape[1]))
            sums["first"].index_add_(0, block_keys, offsets)
            sums["second"].index_add_(0, block_keys, offsets.square_())

    def message(self) -> Tensors:
        return self._sums

    def absorb(self, message: Tensors, first_row: int = 0) -> None:
        """Add another rank's ``message``, which has an origin of its own."""
        if not message:
            return
        if not self._sums:
            self._sums = dict(message)
            return
        sums = self._sums
        shift = message["origin"] - sums["origin"]
        counts = message["counts"]
        sums["counts"] = sums["counts"] + counts
        sums["second"] += message["second"] + shift * (2 * message["first"] + counts * shift)
        sums["first"] += message["first"] + counts * shift

    def pooled(self, groups: np.ndarray, n_groups: int) -> tuple[Tensor, Tensor]:
        """The (n_groups, d) means and variances, given each key's group. NaN where nothing was seen."""

        def total(name: str) -> Tensor:
            by_key = self._sums[name]
            by_group = by_key.new_zeros(n_groups, by_key.shape[1])
            return by_group.index_add_(0, torch.from_numpy(groups), by_key)

        counts = total("counts")
        means = total("first").div_(counts)
        mean_squares = total("second").div_(counts)
        variances = mean_squares.addcmul_(means, means, value=-1).clamp_min_(0)
        return means.add_(self._sums["origin"]), variances

    def overall(self) -> tuple[Tensor, Tensor]:
        """The (d,) means and standard deviations of all points. 0 where nothing was seen."""
        means, variances = self.pooled(np.zeros(self._n_keys, np.int64), 1)
        return means[0].nan_to_num(), variances[0].nan_to_num().sqrt()


def distance_units(spreads: Tensor) -> Tensor:
    """For (d,) standard deviations, units in which a few wide columns do not decide all distances."""
    if not spreads.any():
        return torch.ones_like(spreads)
    return spreads.clamp_min(spreads[spreads > 0].median())
