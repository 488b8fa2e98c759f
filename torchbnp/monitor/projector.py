"""The files of TensorBoard's projector, written a column at a time."""

import os
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from torchbnp.io.atomic import replacing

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

    def tabbed(cells: Any, width: int) -> bytes:
        rows = pc.binary_join(
            pa.ListArray.from_arrays(np.arange(0, len(cells) + 1, width, dtype=np.int32), cells), "\t"
        )
        return ("\n".join(rows.to_pylist()) + "\n").encode()

    # The format has no escapes, and has a header only if there are several columns.
    cells = np.array([[name][: len(columns) > 1] + list(map(str, own)) for name, own in columns.items()], object)
    labels = pc.replace_substring_regex(pa.array(cells.T.ravel(), pa.string()), r"[\s\pZ\p{Cc}]+", " ")
    files = {
        "rows/tensors.tsv": tabbed(pa.array(points.astype(np.float32).ravel()).cast(pa.string()), points.shape[1]),
        "rows/metadata.tsv": tabbed(labels, len(columns)),
        "projector_config.pbtxt": _CONFIG.format(*points.shape).encode(),
    }
    for name, contents in files.items():
        with replacing(Path(log_dir) / name) as file:
            file.write(contents)
