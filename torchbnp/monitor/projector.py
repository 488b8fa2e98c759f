"""The files of TensorBoard's projector, written a column at a time."""

import os
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from torchbnp.io.atomic import replacing
from torchbnp.io.stores import located

_CONFIG = """embeddings {{
  tensor_name: "rows by cluster"
  tensor_shape: {}
  tensor_shape: {}
  tensor_path: "rows/tensors.tsv"
  metadata_path: "rows/metadata.tsv"
}}
"""


def write(log_dir: str | os.PathLike[str], points: np.ndarray, columns: Mapping[str, Iterable[Any]]) -> None:
    """(N, D) ``points``, and N values for each of the ``columns`` that label them."""
    import pyarrow as pa
    import pyarrow.compute as pc

    coordinates = pa.array(points.astype(np.float32).ravel()).cast(pa.string())
    # The format has a header only if there are several columns.
    texts = [list(map(str, values)) for values in columns.values()]
    if len(columns) > 1:
        texts = [[name, *values] for name, values in zip(columns, texts, strict=True)]
    labels = pa.array(np.array(texts, object).T.ravel(), pa.string())
    # It has no escapes, so tabs and line breaks become spaces.
    labels = pc.replace_substring_regex(labels, r"[\s\pZ\p{Cc}]+", " ")
    files = {
        "rows/tensors.tsv": _tab_separated(coordinates, points.shape[1]),
        "rows/metadata.tsv": _tab_separated(labels, len(columns)),
        "projector_config.pbtxt": _CONFIG.format(*points.shape).encode(),
    }
    for name, contents in files.items():
        with replacing(located(log_dir) / name) as file:
            file.write(contents)


def _tab_separated(cells: Any, width: int) -> bytes:
    """An Arrow array of strings as lines of ``width`` cells."""
    import pyarrow as pa
    import pyarrow.compute as pc

    offsets = np.arange(0, len(cells) + 1, width, dtype=np.int32)
    lines = pc.binary_join(pa.ListArray.from_arrays(offsets, cells), "\t")
    return ("\n".join(lines.to_pylist()) + "\n").encode()
