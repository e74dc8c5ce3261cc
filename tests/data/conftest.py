import pytest


@pytest.fixture(scope="session")
def tables(shared):
    return shared.parent / "tables"
