"""Set-up shared by every test."""

import gc
import os
import signal
from pathlib import Path

import pytest
from hypothesis import HealthCheck, settings

ROOT = Path(__file__).resolve().parent.parent

# Compiled code checks every index, here and in the processes that tests start.
os.environ.setdefault("NUMBA_BOUNDSCHECK", "1")
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
os.environ["PYTHONPATH"] = str(ROOT)
os.environ.pop("PYTHONDONTWRITEBYTECODE", None)  # hundreds of processes import the same modules

# A shell starts a background job with SIGINT ignored, which the tests' processes would inherit.
signal.signal(signal.SIGINT, signal.default_int_handler)

settings.register_profile(
    "seeded", derandomize=True, deadline=None, suppress_health_check=list(HealthCheck)
)
settings.load_profile("seeded")


@pytest.fixture(scope="session", autouse=True)
def _settle_in():
    """One worker compiles the second book, while the others compile or wait for the first."""
    if os.environ.get("PYTEST_XDIST_WORKER") == "gw1":
        from twinbook.engine.matcher import warm_up

        warm_up("ladder")
    gc.collect()
    gc.freeze()  # or each full collection would walk every module and test
    gc.set_threshold(20_000)


@pytest.fixture(scope="session", autouse=True)
def _keep_records_of_sends_apart(tmp_path_factory):
    os.environ["TWINBOOK_STATE"] = str(tmp_path_factory.mktemp("state"))


@pytest.fixture(scope="session")
def shared_data():
    """The folder of outside data, which is not part of the project."""
    folder = ROOT.parent / "shared" / "data"
    if not folder.is_dir():
        pytest.skip("the outside data in ../shared/data is absent")
    return folder


@pytest.fixture
def scratch(tmp_path):
    """A new venue whose nodes are not yet started. Their logs are shown if the test fails."""
    from tests.forking import ForkedVenue

    with ForkedVenue(tmp_path / "venue") as venue:
        venue.edit("", "[journal]\nsegment_bytes = 4_000_000")
        yield venue
    for log in sorted(venue.folder.glob("*.log")):
        print(f"--- {log.name}\n{log.read_text()[-5000:]}")
