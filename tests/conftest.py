import gc
import os

# Set before pygame and torch load. Tests run in parallel, so each gets one thread.
os.environ["SDL_VIDEODRIVER"] = "dummy"
os.environ["OMP_NUM_THREADS"] = "1"
os.environ["MPLBACKEND"] = "Agg"

import pytest
from hypothesis import settings

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=30, database=None)
settings.load_profile("seeded")


@pytest.fixture(autouse=True, scope="module")
def _collect_garbage():
    """A file that a library left open would otherwise warn during some later test that counts warnings."""
    yield
    gc.collect()
    gc.freeze()  # what is left is mostly torch and Numba, which every later collection would search again


@pytest.fixture
def offpol(capsys):
    """Runs a command line and checks its exit status. Gives its output, or its errors if it should fail."""
    from offpol_agents.cli import main

    def command(line, status=0):
        assert main(line.split()) == status
        out, err = capsys.readouterr()
        return err if status else out

    return command


@pytest.fixture(scope="module")
def client():
    """A Dask cluster of two processes on this machine."""
    from distributed import Client, LocalCluster

    cluster = LocalCluster(n_workers=2, threads_per_worker=1, dashboard_address=None, host="127.0.0.1")
    with cluster, Client(cluster, set_as_default=False) as connected:
        yield connected


def pytest_itemcollected(item):
    """Leave the cases that `@pytest.mark.slow(but=[...])` names among the quick tests."""
    marker = item.get_closest_marker("slow")
    if marker and hasattr(item, "callspec") and item.callspec.id in marker.kwargs.get("but", ()):
        item.own_markers.remove(marker)
