"""Where parpde keeps what it builds for a user."""

import os
from pathlib import Path


def user_cache() -> Path:
    # Unlike Path.home, this does not fail for a user with no home, as in some containers.
    home = os.path.expanduser("~")  # noqa: PTH111
    return Path(os.environ.get("XDG_CACHE_HOME") or Path(home, ".cache")) / "parpde"
