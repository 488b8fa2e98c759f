"""Curves and histograms for TensorBoard."""

import math
import os
import time
from collections.abc import Sequence
from typing import Any

import torch

from torchbnp.inference.callback import Callback
from torchbnp.inference.job import Progress
from torchbnp.io.arrays import as_matrix
from torchbnp.io.frames import is_frame
from torchbnp.io.opening import read_matrix
from torchbnp.kernels import sparse
from torchbnp.monitor import projector
from torchbnp.report import drawable
from torchbnp.report.protocol import Reportable

_TAGS = {
    "elbo": "fit/bound",
    "log_joint": "fit/log_joint",
    "matchings": "fit/matchings_solved",
    "alpha": "model/alpha",
    "held_out": "fit/held_out_log_density",
    "clusters": "clusters/count",
    "births": "clusters/births",
    "splits": "clusters/splits",
    "merges": "clusters/merges",
    "moved": "clusters/share_of_ids_changed",
}
_TEST_ROWS = 2000
_IMAGE_HEIGHT = 64  # pixels, toward which small images are enlarged
_TOP_WORDS = 10
_COSTLY_SHARE = 0.15  # of the fit's time, at most, goes to scoring test rows and to histograms


class TensorBoard(Callback):
    """Logs the held-out density, the bound, the components and their sizes, matchings, and rows a second.

    Args:
        log_dir: where rank 0 writes. Other ranks write nothing.
        test_data: (N, D) held-out rows, of which 2,000 are scored. Without them, the held-out density is that of
            each minibatch just before it is learned.
        sample: (N, D) rows to show in the projector at the end, by cluster.
        ids, texts: (N,) for the rows of ``sample``, which the projector shows with them.
        image_shape: (height, width) or (height, width, 3), to show the features or means as images at the end.
        purge_step: for a fit that goes on from a checkpoint, its first step. Older events from there on are hidden.
    """

    def __init__(
        self,
        log_dir: str | os.PathLike[str],
        test_data: Any = None,
        *,
        sample: Any = None,
        ids: Sequence[Any] | None = None,
        texts: Sequence[str] | None = None,
        image_shape: Sequence[int] | None = None,
        purge_step: int | None = None,
    ):
        self._log_dir = log_dir
        self._purge_step = purge_step
        self._sample = sample
        self._image_shape = image_shape
        self._captions: dict[str, list[Any]] = {}
        for name, values in (("id", ids), ("text", texts)):
            if values is not None:
                self._captions[name] = _one_for_each_row(f"{name}s", list(values), sample)
        self._test_rows: torch.Tensor | None = None
        self._test_data = test_data
        # Tables and files are read when the fit starts, since their columns are matched with the model's by name.
        is_named = is_frame(test_data) or isinstance(test_data, str | os.PathLike)
        if test_data is not None and not is_named:
            self._test_data = as_matrix(read_matrix(test_data), missing=True)

    def on_start(self, model: Reportable) -> None:
        from torch.utils.tensorboard import SummaryWriter

        if self._test_data is not None:
            options = model.report_view().read_options
            rows = as_matrix(read_matrix(self._test_data, options), missing=True)
            step = max(1, math.ceil(rows.shape[0] / _TEST_ROWS))
            self._test_rows = sparse.take(rows, slice(0, None, step))
        self._writer = SummaryWriter(os.fspath(self._log_dir), purge_step=self._purge_step, flush_secs=5)
        self._last_step: int | None = None
        self._last_costly_step = 0
        self._costly_seconds = 0.0

    def on_step(self, model: Reportable, progress: Progress) -> None:
        scalars = {_TAGS.get(name, f"model/{name}"): value for name, value in progress.metrics.items()}
        if self._test_rows is not None:
            scalars.pop(_TAGS["held_out"], None)
        if "elbo" in progress.metrics:
            scalars["fit/bound_per_row"] = progress.metrics["elbo"] / model.n_seen
        scalars["model/components"] = model.n_components
        scalars["speed/rows_per_second"] = progress.rows_per_second
        for tag, value in scalars.items():
            self._writer.add_scalar(tag, value, progress.step)
        self._last_step = progress.step
        if self._costly_seconds <= _COSTLY_SHARE * progress.seconds:
            self._log_costly(model, progress.step)

    def on_end(self, model: Reportable) -> None:
        try:
            if self._last_step is not None:
                self._log_result(model, self._last_step)
        finally:
            self._writer.close()

    def _log_costly(self, model: Reportable, step: int) -> None:
        started = time.perf_counter()
        if model.n_components:
            self._writer.add_histogram("model/component_sizes", model.counts, step)
        if self._test_rows is not None:
            density = model.report_view().held_out(self._test_rows)
            self._writer.add_scalar(_TAGS["held_out"], density, step)
        self._costly_seconds += time.perf_counter() - started
        self._last_costly_step = step

    def _log_result(self, model: Reportable, step: int) -> None:
        if step != self._last_costly_step:
            self._log_costly(model, step)
        if not model.n_components:
            return
        if self._sample is not None:
            self._write_projector(model)
        if self._image_shape is not None:
            self._log_images(model, self._image_shape, step)
        if model.report_view().noun == "topic":
            self._log_top_words(model, step)

    def _write_projector(self, model: Reportable) -> None:
        points, labels, row_numbers = drawable.labelled_points(model, self._sample)
        columns = {"cluster": labels.tolist()}
        for name, values in self._captions.items():
            columns[name] = values[: row_numbers.stop : row_numbers.step]
        projector.write(self._log_dir, points.numpy(), columns)

    def _log_images(self, model: Reportable, image_shape: Sequence[int], step: int) -> None:
        images, _ = drawable.tiles(model, image_shape)
        zoom = max(1, _IMAGE_HEIGHT // images.shape[1])
        images = images.repeat_interleave(zoom, 1).repeat_interleave(zoom, 2)
        framed = torch.nn.functional.pad(images, (0, 0, 2, 2, 2, 2), value=1.0)
        self._writer.add_images("model/images", framed, step, dataformats="NHWC")

    def _log_top_words(self, model: Reportable, step: int) -> None:
        words = drawable.top_words(model, _TOP_WORDS)
        lines = []
        for topic in model.counts.argsort(descending=True).tolist():
            line = " ".join([f"{topic}:", *words[topic]])
            # Indented and without line breaks, so that TensorBoard never takes the words for Markdown.
            lines.append("    " + " ".join(line.split()))
        self._writer.add_text("model/top_words", "\n".join(lines), step)


def _one_for_each_row(name: str, values: list[Any], sample: Any) -> list[Any]:
    """Return ``values``, or refuse them if ``sample`` is known to have another number of rows."""
    if sample is None or (hasattr(sample, "shape") and len(values) != sample.shape[0]):
        raise ValueError(f"{name} must have one entry for each row of sample")
    return values
