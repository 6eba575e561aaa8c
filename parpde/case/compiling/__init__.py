"""Expressions as Numba code, which is generated from the checked tree and never from the text."""
