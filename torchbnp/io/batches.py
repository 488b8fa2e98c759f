"""Finding the rows in what a DataLoader yields: pairs, dicts and lists of columns."""

from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor
from torch.utils.data import DataLoader, IterableDataset, SequentialSampler, TensorDataset

from torchbnp._checks import warn
from torchbnp.errors import DataError
from torchbnp.io.arrays import first_item
from torchbnp.io.layout import listed

USUAL_KEYS = ("X", "x", "X_train", "x_train", "embeddings", "embedding", "features", "data")


def keeps_order(data: Any) -> bool:
    """False for a DataLoader whose rows need not come in the order of its dataset."""
    if not isinstance(data, DataLoader):
        return True
    if isinstance(data.dataset, IterableDataset):
        return data.num_workers < 2
    sampler = data.sampler if data.batch_sampler is None else data.batch_sampler
    sampler = getattr(sampler, "sampler", sampler)  # of a BatchSampler
    in_order = getattr(data, "in_order", True) or data.num_workers < 2
    return in_order and (isinstance(sampler, SequentialSampler) or sampler == range(len(data.dataset)))  # type: ignore[arg-type]


def collates(data: Any) -> bool:
    """Whether ``data`` is a DataLoader that turns samples which are lists into one tensor for each position."""
    standard = isinstance(data, DataLoader) and data.collate_fn is torch.utils.data.default_collate
    if standard and isinstance(data.dataset, TensorDataset) and data.dataset.tensors[0].ndim == 1:
        raise DataError("the TensorDataset's first tensor must be (rows, columns); for one column use x[:, None]")
    return standard


def _is_vectors(value: Any) -> bool:
    return isinstance(value, list | tuple) and bool(value) and all(isinstance(v, Tensor) and v.ndim == 1 for v in value)


def _are_pieces(tensors: Any) -> bool:
    """Whether these are different parts of one tensor, as ``split`` and iteration give."""
    if any(tensor.layout != torch.strided for tensor in tensors):
        return False
    storages = {tensor.untyped_storage().data_ptr() for tensor in tensors}
    return len(storages) == 1 and len({tensor.storage_offset() for tensor in tensors}) == len(tensors)


def _entry(batch: Mapping[Any, Any]) -> Any:
    matrices = [key for key, value in batch.items() if getattr(value, "ndim", 0) >= 2 or _is_vectors(value)]
    matrices = matrices or [key for key in batch if key in USUAL_KEYS]
    matrices = [key for key in matrices if not str(key).endswith(("_ids", "mask", "label", "labels", "target"))]
    matrices = [key for key in matrices if key in USUAL_KEYS] or matrices
    if len(matrices) != 1:
        raise DataError(
            f"the batch is a dict of {listed(list(batch))}, of which no one entry is plainly the rows; "
            "pass that entry, as in (batch[key] for batch in loader), or give the DataLoader a collate_fn"
        )
    return batch[matrices[0]]


def rows_of(batch: Any, width: int, collated: bool = False) -> Any:
    """The data of one batch. ``collated`` says that a list of vectors is known to be a list of columns."""
    batch = first_item(batch)
    if isinstance(batch, Mapping):
        batch = _entry(batch)
    if not _is_vectors(batch):
        return batch
    alike = len({(len(vector), vector.dtype) for vector in batch}) == 1
    if collated:
        if len(batch) == 2 and batch[0].is_floating_point() and not batch[1].is_floating_point():
            raise DataError("each sample is a number and a label; give each a vector of numbers, even of one")
        return torch.stack([vector if alike else vector.double() for vector in batch], 1)
    if _are_pieces(batch) or len({len(vector) for vector in batch}) > 1:
        return batch
    as_rows = len(batch[0]) == width
    as_columns = len(batch) == width
    if as_rows == as_columns and (as_rows or not width):
        # Python's numbers are collated to these types, each column in a tensor of its own.
        if all(vector.dtype in (torch.float64, torch.int64, torch.bool) for vector in batch):
            warn(
                f"the list of {len(batch)} vectors is taken as rows, though a DataLoader over lists gives columns in "
                "this form; pass torch.stack(batch) for rows or torch.stack(batch, 1) for columns"
            )
        return batch
    return rows_of(batch, width, True) if as_columns else batch


def weights_of(batch: Any) -> Any:
    """The weights that travel with a batch, if any."""
    return batch.get("sample_weight") if isinstance(batch, Mapping) else None


def warn_of_doubtful_pair(data: Any, expected: bool) -> None:
    """Where one batch is ``expected``, two tensors of one shape are taken as a pair, but may be two batches."""
    if expected and is_one_batch(data, True) and not is_one_batch(data, False) and getattr(data[0], "ndim", 0) > 1:
        warn(
            "the two tensors of one shape are taken as inputs and targets, so the second is left out; "
            "pass batch[0] for the first alone, or torch.cat(batch) for the rows of both"
        )


def is_one_batch(data: Any, expected: bool) -> bool:
    """Whether ``data`` is one batch with more than rows in it, such as ``[x, target]``, and no sequence of batches.

    Two tensors of one shape could be either, and are a pair where one batch is ``expected``.
    """
    if isinstance(data, Mapping) or (expected and _is_vectors(data)):
        return True
    if not isinstance(data, list | tuple) or not data:
        return False
    if len(data) > 1 and _is_vectors(data[0]):
        return not _is_vectors(data[1]) or expected
    if len(data) < 2 or getattr(data[0], "ndim", 0) < 2:
        return False
    shapes = [tuple(getattr(item, "shape", ())) for item in data]
    if any(len(shape) < 2 for shape in shapes):
        return True
    if shapes[0][0] != shapes[1][0]:
        return False
    if shapes[0][1:] != shapes[1][1:]:
        return isinstance(data, tuple) or isinstance(data[0], Tensor)
    return expected and len(data) == 2 and all(isinstance(item, Tensor) for item in data) and not _are_pieces(data)
