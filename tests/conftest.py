import os
from pathlib import Path

import pytest
from hypothesis import HealthCheck, settings

ROOT = Path(__file__).parent.parent
os.environ.setdefault("STOCHEPI_CACHE", str(ROOT / ".pytest_cache" / "kernels"))
os.environ["MPLBACKEND"] = "agg"

settings.register_profile(
    "quick", max_examples=12, deadline=None, derandomize=True, database=None, suppress_health_check=list(HealthCheck)
)
settings.register_profile("long", settings.get_profile("quick"), derandomize=False, print_blob=True)
settings.load_profile("quick")


@pytest.fixture(scope="session")
def shared():
    folder = ROOT.parent / "shared" / "data"
    if not folder.is_dir():
        pytest.skip("the public data files are not beside the checkout")
    return folder


@pytest.fixture(scope="session")
def logistic():
    import stochepi as se

    return se.solve(se.load("sir-logistic"))


@pytest.fixture
def read(tmp_path):
    import stochepi as se

    def reader(text, saved_as="utf-8", **keywords):
        (tmp_path / "t.csv").write_bytes(text.encode(saved_as))
        return se.read_series(tmp_path / "t.csv", **keywords)

    return reader
