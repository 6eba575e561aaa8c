"""Axes, distributed grids, 1D operators, output fields and interpolation."""
