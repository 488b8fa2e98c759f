"""Variational inference for mixtures."""

from torchbnp.inference.variational.mixture.learner import MixtureLearner

__all__ = ["MixtureLearner"]
