"""Geometric multigrid for a network of conductances on a distributed grid."""
