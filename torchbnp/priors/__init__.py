"""Priors over partitions and feature allocations."""
