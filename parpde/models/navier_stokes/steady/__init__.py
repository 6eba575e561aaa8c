"""Steady flows, by Newton–Krylov iteration with grid sequencing and continuation."""
