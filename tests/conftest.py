import gc
import os

import pytest
from hypothesis import settings
from support import ranks

# Tests start more ranks than there are cores, so a waiting rank must not spin.
os.environ.setdefault("OMPI_MCA_mpi_yield_when_idle", "1")
# For the same reason. NumPy is not loaded yet, so this holds here too.
os.environ.setdefault("OMP_NUM_THREADS", "1")
gc.set_threshold(ranks.OBJECTS_BETWEEN_COLLECTIONS)

# Slow files start first, so that both workers end together on quick ones. The first two compile
# different kernels, and the wheel's tests come late, as they copy those compiled by then.
_ORDER = (
    "tests/test_examples.py",
    "tests/models/heat/",
    "tests/simulation/test_stopping.py",
    "tests/test_job_scripts.py",
    "tests/models/navier_stokes/",
    "tests/test_docs.py",
    "tests/simulation/",
    "tests/models/",
    "tests/test_packaging.py",
    "tests/analysis/",
    "tests/cli/",
    "tests/linear/",
    "tests/storage/",
    "",
)

settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=60)
settings.load_profile("seeded")


def pytest_collection_modifyitems(items):
    items.sort(key=lambda item: [item.nodeid.startswith(path) for path in _ORDER].index(True))


@pytest.fixture(scope="session", autouse=True)
def _stop_ranks_at_the_end():
    yield
    ranks.stop_pools()
