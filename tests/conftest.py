import pytest
from hypothesis import settings
from support import ranks

settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=60)
settings.load_profile("seeded")


@pytest.fixture(scope="session", autouse=True)
def _stop_ranks_at_the_end():
    yield
    ranks.stop_pools()
