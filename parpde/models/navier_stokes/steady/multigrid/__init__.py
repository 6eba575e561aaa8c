"""Coupled multigrid for the linearised steady equations."""
