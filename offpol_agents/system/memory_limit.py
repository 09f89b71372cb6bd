"""Find how much more memory this process may use, and refuse work that needs more."""

import contextlib
import os
import re
import sys
from collections.abc import Iterator
from pathlib import Path, PurePosixPath
from typing import NamedTuple


class _CgroupVersion(NamedTuple):
    """Where one version of Linux control groups (cgroups) reports a group's memory limit and usage."""

    controller: str  # as /proc/self/cgroup names it
    filesystem: str
    default_mount: str
    limit_file: str
    usage_file: str


class _Mount(NamedTuple):
    """One mount of a cgroup hierarchy. A container mounts only the subtree of its own group."""

    top_group: str
    folder: str


_CGROUP_VERSIONS = (
    _CgroupVersion("", "cgroup2", "/sys/fs/cgroup", "memory.max", "memory.current"),
    _CgroupVersion("memory", "cgroup", "/sys/fs/cgroup/memory", "memory.limit_in_bytes", "memory.usage_in_bytes"),
)


def available_bytes(root: Path = Path("/")) -> int:
    """The machine's free memory, or less if a container, a batch job or `ulimit -v` limits this process.

    Args:
        root: the folder that holds `proc` and `sys`. Tests pass a made-up one.
    """
    return max(0, min([_free_on_machine(root), *_free_in_cgroups(root), *_free_in_address_space(root)]))


def require(needed: int, what: str, advice: str = "") -> None:
    """Raise `ValueError` if there is not enough memory for some work.

    Args:
        needed: the bytes that the work needs.
        what: the work, as the subject of the message's sentence.
        advice: a sentence that says how to need less.
    """
    limit = available_bytes()
    if needed > limit:
        problem = f"{what} needs about {_format_bytes(needed)} of memory, and the limit here is {_format_bytes(limit)}"
        raise ValueError(f"{problem}. {advice}" if advice else problem)


def _format_bytes(count: int) -> str:
    if count < 2**30:
        return f"{count / 2**20:,.1f} MiB"
    return f"{min(count, 2**100) / 2**30:,.1f} GiB"  # the cap keeps a huge integer from overflowing a float


def _read_text(path: Path) -> str:
    """The text of a file in /proc or /sys, or "" if this system lacks it."""
    try:
        return os.fsdecode(path.read_bytes())
    except OSError:
        return ""


def _read_number(path: Path) -> int | None:
    """The number in a file, or None if the file is missing or says "max"."""
    text = _read_text(path).strip()
    return int(text) if text.isdecimal() else None


def _read_field(path: Path, name: str) -> int | None:
    """The number after `name` in a table such as /proc/meminfo, or None if it is not there."""
    match = re.search(rf"^{name}:?\s+(\d+)", _read_text(path), re.MULTILINE)
    return int(match[1]) if match else None


def _free_on_machine(root: Path) -> int:
    """The free memory of the whole machine, from the best source that this system has."""
    if (kilobytes := _read_field(root / "proc/meminfo", "MemAvailable")) is not None:
        return 1024 * kilobytes
    with contextlib.suppress(ImportError):
        import psutil

        return psutil.virtual_memory().available
    with contextlib.suppress(AttributeError, ValueError, OSError):
        return os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    return sys.maxsize


def _process_group(root: Path, version: _CgroupVersion) -> PurePosixPath:
    """The cgroup that this process is in."""
    for controllers, path in re.findall(r"^\d+:([^:\n]*):(/.*)$", _read_text(root / "proc/self/cgroup"), re.MULTILINE):
        if version.controller in controllers.split(","):
            return PurePosixPath(path)
    return PurePosixPath("/")


def _mounts(root: Path, version: _CgroupVersion) -> list[_Mount]:
    """The mounts of this version's memory hierarchy."""
    pattern = rf"^\S+ \S+ \S+ (\S+) (\S+) .*- {version.filesystem} \S+ (\S+)$"
    matches = re.findall(pattern, _read_text(root / "proc/self/mountinfo"), re.MULTILINE)
    mounts = [
        _Mount(top_group, folder)
        for top_group, folder, options in matches
        if version.controller in ("", *options.split(","))
    ]
    return mounts or [_Mount("/", version.default_mount)]


def _group_folders(root: Path, version: _CgroupVersion) -> Iterator[Path]:
    """The folders of this process's cgroup and of all its ancestors. Slurm sets its limit on an ancestor."""
    process_group = _process_group(root, version)
    for mount in _mounts(root, version):
        if process_group.is_relative_to(mount.top_group):
            relative = process_group.relative_to(mount.top_group)
        else:
            relative = PurePosixPath()
        if ".." in relative.parts:  # the process is outside the mounted subtree
            continue
        for group in (relative, *relative.parents):
            yield root / mount.folder.lstrip("/") / group


def _free_in_cgroups(root: Path) -> Iterator[int]:
    """The bytes that are left under each cgroup limit on this process."""
    for version in _CGROUP_VERSIONS:
        for folder in _group_folders(root, version):
            # Version 1 also reports the limits of ancestors that are not mounted.
            inherited = _read_field(folder / "memory.stat", "hierarchical_memory_limit")
            for limit in (_read_number(folder / version.limit_file), inherited):
                if limit is not None:
                    yield limit - _used_bytes(folder, version)


def _used_bytes(folder: Path, version: _CgroupVersion) -> int:
    """The memory that a cgroup uses, not counting the cached files that the kernel can drop."""
    stat = folder / "memory.stat"
    cached = sum(
        _read_field(stat, f"total_{name}") or _read_field(stat, name) or 0 for name in ("inactive_file", "active_file")
    )
    return max(0, (_read_number(folder / version.usage_file) or 0) - cached)


def _free_in_address_space(root: Path) -> Iterator[int]:
    """The bytes that are left under `ulimit -v`, if it is set."""
    with contextlib.suppress(ImportError):  # not on Windows
        import resource

        soft_limit, _ = resource.getrlimit(resource.RLIMIT_AS)
        if soft_limit != resource.RLIM_INFINITY:
            yield soft_limit - 1024 * (_read_field(root / "proc/self/status", "VmSize") or 0)
