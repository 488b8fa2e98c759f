"""The heavy loops, as functions of tensors."""
