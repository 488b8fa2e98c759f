"""The modules that hold components."""
