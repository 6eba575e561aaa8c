"""Process grid, halo exchange, transposes, shared failure and launching."""
