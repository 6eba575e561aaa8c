"""Laminar boundary layers on a wall: free, forced and mixed convection."""
