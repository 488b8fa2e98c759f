"""Nested variational inference (Kurihara, Welling and Vlassis 2006)."""
