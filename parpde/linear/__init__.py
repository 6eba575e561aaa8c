"""Tridiagonal, separable and PETSc solvers for distributed linear systems."""
