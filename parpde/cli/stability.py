"""parpde stability."""

COMMANDS = ()
