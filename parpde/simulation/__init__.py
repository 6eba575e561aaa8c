"""The one time loop: stepping, schedules, stop conditions and checkpoints."""
