"""Variational inference for the topics of documents."""
