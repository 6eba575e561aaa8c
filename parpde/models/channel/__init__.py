"""Two-dimensional disturbances of a parallel flow between walls at y = ±1."""
