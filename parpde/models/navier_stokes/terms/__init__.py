"""Terms of the momentum equation that only some flows have."""
