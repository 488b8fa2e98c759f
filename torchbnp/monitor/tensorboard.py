"""Curves and histograms for TensorBoard."""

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
from torchbnp.models import driving
from torchbnp.monitor import projector, views

_TAGS = {
    "elbo": "fit/bound",
    "log_joint": "fit/log_joint",
    "matchings": "fit/matchings_solved",
    "alpha": "model/alpha",
    "held_out": "fit/held_out_log_density",
}
_TEST_ROWS = 2000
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
        self._log_dir, self._purge_step = log_dir, purge_step
        self._names = {name: list(own) for name, own in (("id", ids), ("text", texts)) if own is not None}
        for name, own in self._names.items():
            if sample is None or len(own) != (sample.shape[0] if hasattr(sample, "shape") else len(own)):
                raise ValueError(f"{name}s must have one entry for each row of sample")
        self._test: Any = None
        self._sample, self._image_shape = sample, image_shape
        self._test_data = test_data
        if test_data is not None and not (is_frame(test_data) or isinstance(test_data, str | os.PathLike)):
            self._test_data = as_matrix(read_matrix(test_data), missing=True)

    def on_start(self, model: Any) -> None:
        from torch.utils.tensorboard import SummaryWriter

        if self._test_data is not None:
            # Only now, since named columns are matched with the model's.
            test = as_matrix(read_matrix(self._test_data, driving.read_options(model)), missing=True)
            self._test = sparse.take(test, slice(0, None, max(1, -(-test.shape[0] // _TEST_ROWS))))
        self._writer = SummaryWriter(os.fspath(self._log_dir), purge_step=self._purge_step, flush_secs=5)
        self._last: Progress | None = None
        self._costly_seconds, self._costly_step = 0.0, 0

    def on_step(self, model: Any, progress: Progress) -> None:
        scalars = {_TAGS.get(name, f"model/{name}"): value for name, value in progress.metrics.items()}
        if self._test is not None:
            scalars.pop(_TAGS["held_out"], None)
        if "elbo" in progress.metrics:
            scalars["fit/bound_per_row"] = progress.metrics["elbo"] / model.n_seen
        scalars["model/components"] = model.n_components
        scalars["speed/rows_per_second"] = progress.rows_per_second
        for tag, value in scalars.items():
            self._writer.add_scalar(tag, value, progress.step)
        self._last = progress
        if self._costly_seconds <= _COSTLY_SHARE * progress.seconds:
            self._log_costly(model, progress.step)

    def _log_costly(self, model: Any, step: int) -> None:
        started = time.perf_counter()
        if model.n_components:
            self._writer.add_histogram("model/component_sizes", model.counts, step)
        if self._test is not None:
            self._writer.add_scalar(_TAGS["held_out"], driving.held_out(model, self._test), step)
        self._costly_seconds, self._costly_step = self._costly_seconds + time.perf_counter() - started, step

    def _log_views(self, model: Any, step: int) -> None:
        if self._sample is not None:
            points, labels, rows = views.view(model, self._sample)
            names = {name: own[: rows.stop : rows.step] for name, own in self._names.items()}
            projector.write(self._log_dir, points.numpy(), {"cluster": labels.tolist(), **names})
        if self._image_shape is not None:
            images = views.tiles(model, self._image_shape)[0]
            zoom = max(1, 64 // images.shape[1])
            images = images.repeat_interleave(zoom, 1).repeat_interleave(zoom, 2)
            images = torch.nn.functional.pad(images, (0, 0, 2, 2, 2, 2), value=1.0)
            self._writer.add_images("model/images", images, step, dataformats="NHWC")
        if views.noun(model) == "topic":
            words = model.top_words()
            # Indented, so that TensorBoard shows the words as they are and never as Markdown.
            order = model.counts.argsort(descending=True).tolist()
            lines = ["    " + " ".join(f"{topic}: {' '.join(words[topic])}".split()) for topic in order]
            self._writer.add_text("model/top_words", "\n".join(lines), step)

    def on_end(self, model: Any) -> None:
        try:
            if self._last is not None and self._last.step != self._costly_step:
                self._log_costly(model, self._last.step)
            if self._last is not None and model.n_components:
                self._log_views(model, self._last.step)
        finally:
            self._writer.close()
