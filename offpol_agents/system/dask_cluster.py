"""Connect to a Dask cluster, and send it code that its workers can't import."""

import contextlib
from collections.abc import Iterable, Iterator
from types import ModuleType
from typing import TYPE_CHECKING

from offpol_agents.system import extras

if TYPE_CHECKING:
    from distributed import Client


def connect(client: object) -> "contextlib.AbstractContextManager[Client]":
    """Return a context manager that gives a Dask client.

    Args:
        client: a scheduler's address, for which a client is opened and then closed, or a client, which is left open.
    """
    extras.require("cluster")
    import distributed

    if isinstance(client, str):
        return contextlib.closing(distributed.Client(client, set_as_default=False, timeout=10))
    if not isinstance(client, distributed.Client):
        raise ValueError(f"client must be a dask.distributed.Client or a scheduler's address, got {client!r}")
    return contextlib.nullcontext(client)


@contextlib.contextmanager
def by_value(modules: Iterable[ModuleType]) -> Iterator[None]:
    """Inside this block, cloudpickle serializes the code of these modules, and not just their names."""
    extras.require("cluster")
    import cloudpickle

    with contextlib.ExitStack() as stack:
        for module in modules:
            if module.__name__ not in cloudpickle.list_registry_pickle_by_value():
                cloudpickle.register_pickle_by_value(module)
                stack.callback(cloudpickle.unregister_pickle_by_value, module)
        yield
