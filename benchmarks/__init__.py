"""Benchmarks. Run one as ``python -m benchmarks.NAME --help``; docs/benchmarks.md has the results."""
