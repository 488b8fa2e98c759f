"""What the commands need, beyond the public members, to go on from a saved model."""

import dataclasses
from typing import Any

from torchbnp._source import Source
from torchbnp.distributed.group import Group
from torchbnp.engines import engine_for
from torchbnp.families import registry
from torchbnp.inference.job import Job
from torchbnp.inference.mcmc.continued import continue_chain
from torchbnp.inference.mcmc.samplers import HybridGibbs
from torchbnp.inference.variational.streaming import StreamingVI
from torchbnp.io.counts import read_vocabulary
from torchbnp.models.base import Model
from torchbnp.models.ibp import IBP, GammaPoisson
from torchbnp.models.mixture import DPMixture


def needs_sampler(model: Model[Any]) -> bool:
    """Whether ``sample_on`` updates this model, since ``partial_fit`` cannot."""
    return isinstance(model, GammaPoisson) or model.grouped


def sample_on(model: Model[Any], source: Source, group: Group) -> None:
    """Learn from more rows with the model's sampler. If that fails, the model stays as it was."""
    assert isinstance(model.inference, HybridGibbs)
    with model._transaction():
        seed = (int(model.posterior.seed) + model.n_seen) % 2**63
        job = Job(model.posterior, source, group, seed, continuing=True)
        if model.grouped:
            job.engine = engine_for(model.posterior)
        continue_chain(job, model.inference)


def has_setting(model: Model[Any], key: str, value: Any) -> bool:
    """Whether the model was made with this value of a key of the ``model`` config group."""
    template = model._template
    if key == "likelihood":
        if value == "auto":
            return True
        return type(registry.named(value)) in (type(template), type(model.likelihood))
    if key == "vocabulary":
        return value is None or read_vocabulary(value) == model.report_view().vocabulary
    saved = dict(model._prior_settings())
    if not isinstance(template, str):
        saved.update({f"prior.{name}": setting for name, setting in template.settings().items()})
    return bool(saved.get(key) == value)


def change_inference(model: Model[Any], changed: dict[str, Any]) -> None:
    """Change these settings of the algorithm that updates the model, for this update and later ones."""
    in_use: Any = model._inference
    if not needs_sampler(model):
        candidates = (model._inference, model._default, StreamingVI())
        in_use = next(algorithm for algorithm in candidates if isinstance(algorithm, StreamingVI))
        changed = {**changed, "passes": None}
    model._inference = dataclasses.replace(in_use, **changed)
    model._describe()


def runs(model: Model[Any]) -> list[dict[str, Any]]:
    """What ``add_run`` has recorded, oldest first."""
    return list(model._learned_files)


def add_run(model: Model[Any], fingerprints: list[str], steps: int) -> None:
    """Record, in the model, that a command has learned from this data in so many steps."""
    model._learned_files = [*model._learned_files, {"data": fingerprints, "steps": steps}]


def total_size(model: Model[Any]) -> float:
    """What the sizes of ``changes`` are shares of. Features overlap, so for them it is not their sum."""
    if isinstance(model, IBP | GammaPoisson):
        return model.posterior.rows
    return float(model.counts.sum())


def changes(model: Model[Any], earlier: Model[Any]) -> Any:
    """``DPMixture.changes``, and the same table for topics and features, each of which is one component."""
    import pyarrow as pa

    if isinstance(model, DPMixture) and isinstance(earlier, DPMixture):
        return model.changes(earlier)
    before = dict(zip(earlier.component_ids.tolist(), earlier.counts.tolist(), strict=True))
    now = dict(zip(model.component_ids.tolist(), model.counts.tolist(), strict=True))
    ids = sorted(before.keys() | now.keys())
    statuses = dict.fromkeys(before, "gone") | dict.fromkeys(now, "new") | dict.fromkeys(before.keys() & now, "kept")
    columns = {
        "cluster_id": pa.array(ids, pa.int64()),
        "name": pa.nulls(len(ids), pa.string()),
        "status": pa.array([statuses[component] for component in ids], pa.string()),
        "other_id": pa.nulls(len(ids), pa.int64()),
        "size_before": pa.array([before.get(component, 0.0) for component in ids], pa.float64()),
        "size": pa.array([now.get(component, 0.0) for component in ids], pa.float64()),
    }
    return pa.table(columns)
