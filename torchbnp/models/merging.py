"""One mixture from several that were fitted apart."""

import copy
from collections.abc import Iterable

import torch

from torchbnp.engines import engine_for
from torchbnp.families.conversion import convert
from torchbnp.inference.variational.central import RevisingCentral
from torchbnp.inference.variational.learner import Moves
from torchbnp.inference.variational.messages import Message
from torchbnp.inference.variational.streaming import StreamingVI
from torchbnp.io.layout import listed
from torchbnp.models.mixture import DPMixture
from torchbnp.models.warm_up import EarlyRows
from torchbnp.posterior.mixture import Mixture

_OF_THE_PRIOR = ("alpha", "discount")  # the settings in which models may differ


def merge(models: Iterable[DPMixture]) -> DPMixture:
    """One new mixture from ``models`` that were each fitted on different rows. It needs none of those rows.

    Their components are converted to the first model's scales and matched by the Hungarian method, as the workers'
    are in one fit. The result has the first model's prior and settings, and keeps its clusters' ids and names.
    """
    models = [models] if isinstance(models, DPMixture) else list(models)
    _check(models)
    merged = copy.deepcopy(models[0])
    with merged._transaction():
        merged._memo = {}
        merged._early = EarlyRows.blank()  # a new start from the first model's rows would lose the others'
        for position, other in enumerate(models[1:], 1):
            try:
                message = _as_update(other.posterior, merged.posterior)
            except ValueError as error:
                raise ValueError(f"models 0 and {position} cannot be merged: {error}") from error
            with merged._keeping_clusters():
                _centre(merged).absorb(message)
            posterior = merged.posterior
            merged._adopt_names(other, posterior.ids[posterior.best_homes(message.new["statistics"])])
    return merged


def _check(models: list[DPMixture]) -> None:
    if not models:
        raise ValueError("merge needs at least one model")
    if len({id(model) for model in models}) < len(models):
        raise ValueError("the same model was given twice; fit returns its own model, so make a new one for each part")
    for position, model in enumerate(models):
        if not isinstance(model, DPMixture):
            raise ValueError(f"merge joins DPMixture models, but model {position} is a {type(model).__name__}")
        model._fitted()
        difference = _difference(models[0], model)
        if difference:
            raise ValueError(f"models 0 and {position} cannot be merged: {difference}")


def _difference(first: DPMixture, other: DPMixture) -> str | None:
    """How the rows of two models differ in meaning, if they do."""
    names = first._layout.names
    other_names = other._layout.names
    if names and other_names and names != other_names:
        unshared = sorted(set(names) ^ set(other_names))
        if unshared:
            return f"only one has the columns {listed(unshared)}"
        moved = [name for name, other_name in zip(names, other_names, strict=False) if name != other_name]
        return f"the columns {listed(moved)} are in another order"
    width = int(first.posterior.width)
    if width != int(other.posterior.width):
        return f"they have {width} and {int(other.posterior.width)} columns"
    levels = first._layout.levels or [None] * width
    other_levels = other._layout.levels or [None] * width
    recoded = [column for column in range(width) if levels[column] != other_levels[column]]
    if recoded:
        return (
            f"the columns {listed([names[column] for column in recoded] if names else recoded)} have other categories"
        )
    other_settings = other._prior_settings()
    for name, value in first._prior_settings().items():
        if name not in _OF_THE_PRIOR and value != other_settings[name]:
            return f"one has {name}={value!r}, and the other {other_settings[name]!r}"
    return None


def _as_update(other: Mixture, central: Mixture) -> Message:
    """``other`` as the message of a worker who has seen none of the central components, and so found all of its own."""
    other = other.fork().to(central.device)
    statistics, log_base = convert(other.statistics, other.family, central.family)
    none = central.ids[:0]
    before_all = -1
    return Message(
        ids=none,
        born=none,
        known={},
        new={"statistics": statistics, "log_empty": other.log_empty, "entropy": other.entropy},
        shared={"constant": other.constant + log_base},
        minibatches=torch.tensor([[int(other.n_seen), before_all, other.size]], device=central.device),
        notes={},
    )


def _centre(model: DPMixture) -> RevisingCentral:
    settings = model.inference if isinstance(model.inference, StreamingVI) else StreamingVI()
    moves = Moves(splits=False, merges=settings.merges, most=settings.max_components)
    learner = engine_for(model.posterior).learner(moves)
    learner.prepare(model.posterior)
    return RevisingCentral(model.posterior, learner, settings.solver, None)
