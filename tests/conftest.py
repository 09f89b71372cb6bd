import gc
import os
import re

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


@pytest.hookimpl(wrapper=True)
def pytest_pycollect_makeitem():
    """Leave the cases that `@pytest.mark.slow(but=[...])` names among the quick tests. An id may end in a *."""
    items = yield
    marker = items[0].get_closest_marker("slow") if isinstance(items, list) and items else None
    for wanted in marker.kwargs.get("but", ()) if marker else ():
        quick = [item for item in items if re.fullmatch(re.escape(wanted).replace(r"\*", ".*"), item.callspec.id)]
        if not quick:
            pytest.fail(f"{items[0].originalname} has no case with the id {wanted!r}", pytrace=False)
        for item in quick:
            item.own_markers.remove(marker)
    return items
