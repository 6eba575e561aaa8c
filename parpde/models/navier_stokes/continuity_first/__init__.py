"""Steady 2D flows by Sheu's mass-preserving method: continuity replaces x-momentum."""
