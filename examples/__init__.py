"""Short programs that use torchbnp. Run one as ``python -m examples.NAME``."""
