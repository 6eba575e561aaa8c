import os

import pytest
from hypothesis import settings
from support import ranks

# Tests start more ranks than there are cores, so a waiting rank must not spin.
os.environ.setdefault("OMPI_MCA_mpi_yield_when_idle", "1")

settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=60)
settings.load_profile("seeded")


@pytest.fixture(scope="session", autouse=True)
def _stop_ranks_at_the_end():
    yield
    ranks.stop_pools()
