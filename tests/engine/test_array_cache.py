import numpy as np

from offpol_agents.engine.jobs.array_cache import ArrayCache


def test_the_memo_keeps_the_latest_that_fit_and_tells_owners_apart():
    cache, computed, owners = ArrayCache(250_000), [], ([], [])

    def get(owner, key):
        return cache.get(owners[owner], key, lambda: computed.append((owner, key)) or (np.zeros(100_000, np.uint8),))

    for call in [(0, "a"), (1, "a"), (0, "a"), (0, "b"), (0, "a"), (1, "a")]:
        get(*call)
    assert computed == [(0, "a"), (1, "a"), (0, "b"), (1, "a")]
