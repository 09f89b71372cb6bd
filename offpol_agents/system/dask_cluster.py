"""Reach a Dask cluster, and send it code that its workers can't import."""

import contextlib
from collections.abc import Iterable, Iterator
from types import ModuleType
from typing import Any

from offpol_agents.system import extras


def connect(client: Any) -> Any:
    """A client to use in a `with` block, which closes only one that it opened."""
    extras.require("cluster")
    import distributed

    if isinstance(client, str):
        return contextlib.closing(distributed.Client(client, set_as_default=False, timeout=10))
    if not isinstance(client, distributed.Client):
        raise ValueError(f"client must be a dask.distributed.Client or a scheduler's address, got {client!r}")
    return contextlib.nullcontext(client)


@contextlib.contextmanager
def by_value(modules: Iterable[ModuleType]) -> Iterator[None]:
    """Within this, cloudpickle writes out the code of these modules, and not just their names."""
    extras.require("cluster")
    import cloudpickle

    with contextlib.ExitStack() as stack:
        for module in modules:
            if module.__name__ not in cloudpickle.list_registry_pickle_by_value():
                cloudpickle.register_pickle_by_value(module)
                stack.callback(cloudpickle.unregister_pickle_by_value, module)
        yield
