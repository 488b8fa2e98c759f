"""Variational inference for the Indian buffet process."""
