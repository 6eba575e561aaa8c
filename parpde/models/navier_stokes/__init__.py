"""Incompressible flow on a staggered grid."""
