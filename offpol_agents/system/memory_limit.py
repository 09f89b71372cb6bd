"""How much memory this process may still take."""

import contextlib
import os
import re
import sys
from collections.abc import Iterator
from pathlib import Path, PurePosixPath
from typing import NamedTuple


class _Version(NamedTuple):
    """Where one version of cgroups keeps a group's memory."""

    controller: str  # as /proc/self/cgroup names it
    filesystem: str
    usual_mount: str
    limit: str
    usage: str


_VERSIONS = (
    _Version("", "cgroup2", "/sys/fs/cgroup", "memory.max", "memory.current"),
    _Version("memory", "cgroup", "/sys/fs/cgroup/memory", "memory.limit_in_bytes", "memory.usage_in_bytes"),
)


def available_bytes(root: Path = Path("/")) -> int:
    """Free memory, or less if a container, a batch job or `ulimit -v` says so."""
    return max(0, min([_free(root), *_left_in_cgroups(root), *_left_in_address_space(root)]))


def require(needed: int, what: str, advice: str = "") -> None:
    limit = available_bytes()
    if needed > limit:
        problem = f"{what} needs about {_size(needed)} of memory, and the limit here is {_size(limit)}"
        raise ValueError(f"{problem}. {advice}" if advice else problem)


def _size(count: int) -> str:
    return f"{min(count, 2**100) / 2**30:,.1f} GiB" if count >= 2**30 else f"{count / 2**20:,.1f} MiB"


def _read(path: Path) -> str:
    """One of the kernel's files, or nothing if this system lacks it."""
    try:
        return os.fsdecode(path.read_bytes())
    except OSError:
        return ""


def _number(path: Path) -> int | None:
    """None if there is no such file, or it says "max"."""
    text = _read(path).strip()
    return int(text) if text.isdecimal() else None


def _field(path: Path, name: str) -> int | None:
    """The number after `name` in one of the kernel's tables."""
    found = re.search(rf"^{name}:?\s+(\d+)", _read(path), re.MULTILINE)
    return int(found[1]) if found else None


def _free(root: Path) -> int:
    if (kilobytes := _field(root / "proc/meminfo", "MemAvailable")) is not None:
        return 1024 * kilobytes
    with contextlib.suppress(ImportError):
        import psutil

        return psutil.virtual_memory().available
    with contextlib.suppress(AttributeError, ValueError, OSError):
        return os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    return sys.maxsize


def _own_group(root: Path, version: _Version) -> PurePosixPath:
    for controllers, path in re.findall(r"^\d+:([^:\n]*):(/.*)$", _read(root / "proc/self/cgroup"), re.MULTILINE):
        if version.controller in controllers.split(","):
            return PurePosixPath(path)
    return PurePosixPath("/")


def _mounts(root: Path, version: _Version) -> list[tuple[str, str]]:
    """For each mount of the hierarchy, the group at its top and its folder. A container mounts only its own group."""
    pattern = rf"^\S+ \S+ \S+ (\S+) (\S+) .*- {version.filesystem} \S+ (\S+)$"
    found = re.findall(pattern, _read(root / "proc/self/mountinfo"), re.MULTILINE)
    mounts = [(top, folder) for top, folder, options in found if version.controller in ("", *options.split(","))]
    return mounts or [("/", version.usual_mount)]


def _folders(root: Path, version: _Version) -> Iterator[Path]:
    """Slurm limits a group above the process's own, so every group up to the top counts."""
    own = _own_group(root, version)
    for top, mount in _mounts(root, version):
        below = own.relative_to(top) if own.is_relative_to(top) else PurePosixPath()
        if ".." not in below.parts:  # or the process is outside all that is mounted
            yield from (root / mount.lstrip("/") / group for group in (below, *below.parents))


def _left_in_cgroups(root: Path) -> Iterator[int]:
    for version in _VERSIONS:
        for folder in _folders(root, version):
            # Version 1 also tells of limits on groups that are out of sight.
            inherited = _field(folder / "memory.stat", "hierarchical_memory_limit")
            for limit in (_number(folder / version.limit), inherited):
                if limit is not None:
                    yield limit - _held(folder, version)


def _held(folder: Path, version: _Version) -> int:
    """What a group uses, less the cached files that the kernel can drop."""
    stat = folder / "memory.stat"
    cached = sum(_field(stat, f"total_{name}") or _field(stat, name) or 0 for name in ("inactive_file", "active_file"))
    return max(0, (_number(folder / version.usage) or 0) - cached)


def _left_in_address_space(root: Path) -> Iterator[int]:
    with contextlib.suppress(ImportError):  # not on Windows
        import resource

        if (cap := resource.getrlimit(resource.RLIMIT_AS)[0]) != resource.RLIM_INFINITY:
            yield cap - 1024 * (_field(root / "proc/self/status", "VmSize") or 0)
