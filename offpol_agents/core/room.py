"""How much memory this process may still take."""

import contextlib
import os
import re
import sys
from collections.abc import Iterator
from pathlib import Path

# For each version of cgroups: where it is mounted, and the files that hold a group's limit and its use.
_CGROUPS = {
    "": ("sys/fs/cgroup", "memory.max", "memory.current"),
    "memory": ("sys/fs/cgroup/memory", "memory.limit_in_bytes", "memory.usage_in_bytes"),
}


def available_bytes(root: Path = Path("/")) -> int:
    """Free memory, or less if a container, a batch job or `ulimit -v` says so."""
    return max(0, min([_free(root), *_left_in_cgroups(root), *_left_in_address_space(root)]))


def require(needed: int, what: str, advice: str = "") -> None:
    limit = available_bytes()
    if needed > limit:
        raise ValueError(
            f"{what} needs about {needed / 2**30:,.1f} GiB of memory, and the limit here is "
            f"{limit / 2**30:,.1f} GiB{advice and '. '}{advice}"
        )


def _field(path: Path, name: str) -> int | None:
    """The number after `name` in one of the kernel's tables."""
    with contextlib.suppress(OSError):
        if found := re.search(rf"^{name}:?\s+(\d+)", path.read_text(), re.MULTILINE):
            return int(found[1])
    return None


def _free(root: Path) -> int:
    if (kilobytes := _field(root / "proc/meminfo", "MemAvailable")) is not None:
        return 1024 * kilobytes
    with contextlib.suppress(ImportError):
        import psutil

        return psutil.virtual_memory().available
    with contextlib.suppress(AttributeError, ValueError, OSError):
        return os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    return sys.maxsize


def _left_in_cgroups(root: Path) -> Iterator[int]:
    """Slurm limits a group above the process's own, so every group up to the root counts."""
    own = {}
    with contextlib.suppress(OSError):
        for line in (root / "proc/self/cgroup").read_text().splitlines():
            _, controllers, path = line.split(":", 2)
            own.update(dict.fromkeys(controllers.split(","), path))
    for controller, (mount, limit, usage) in _CGROUPS.items():
        group = Path(own.get(controller, "").lstrip("/"))
        for folder in (root / mount / each for each in (group, *group.parents)):
            with contextlib.suppress(OSError, ValueError):  # no such group, or its limit is "max"
                yield int((folder / limit).read_text()) - _held(folder, usage)


def _held(folder: Path, usage: str) -> int:
    """What a group uses, less the cached files that the kernel can drop."""
    stat = folder / "memory.stat"
    cached = sum(_field(stat, f"total_{name}") or _field(stat, name) or 0 for name in ("inactive_file", "active_file"))
    with contextlib.suppress(OSError, ValueError):
        return max(0, int((folder / usage).read_text()) - cached)
    return 0


def _left_in_address_space(root: Path) -> Iterator[int]:
    with contextlib.suppress(ImportError):  # not on Windows
        import resource

        if (cap := resource.getrlimit(resource.RLIMIT_AS)[0]) != resource.RLIM_INFINITY:
            yield cap - 1024 * (_field(root / "proc/self/status", "VmSize") or 0)
