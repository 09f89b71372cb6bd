"""The free-memory check, on made-up copies of /proc and /sys."""

import pytest

from offpol_agents.system import memory_limit

GIB = 2**30
UNLIMITED = 9223372036854771712  # as version 1 spells it
V1, V2 = "sys/fs/cgroup/memory", "sys/fs/cgroup"
JOB = "slurm/uid_7/job_42"


@pytest.fixture
def available(tmp_path):
    def gibibytes(cgroup, files):
        system = {"proc/meminfo": f"MemTotal: {2**27} kB\nMemAvailable:   {2**26} kB", "proc/self/cgroup": cgroup}
        for name, content in (system | files).items():
            (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
            (tmp_path / name).write_text(f"{content}\n")
        return memory_limit.available_bytes(tmp_path) / GIB

    return gibibytes


def test_with_no_limit_it_is_the_machines(available):
    assert available("0::/user\nnonsense", {f"{V2}/user/memory.max": "max"}) == 64


def test_a_slurm_job_under_version_2(available):
    files = {
        f"{V2}/{JOB}/step_0/task_0/memory.max": "max",
        f"{V2}/{JOB}/step_0/memory.max": 16 * GIB,
        f"{V2}/{JOB}/memory.max": 8 * GIB,
        f"{V2}/{JOB}/memory.current": 6 * GIB,
        f"{V2}/{JOB}/memory.stat": f"anon {3 * GIB}\ninactive_file {2 * GIB}\nactive_file {GIB}",
        f"{V2}/slurm/uid_7/job_43/memory.max": GIB,
    }
    assert available(f"0::/{JOB}/step_0/task_0", files) == 8 - (6 - 2 - 1)


def test_a_slurm_job_under_version_1(available):
    files = {
        f"{V1}/memory.limit_in_bytes": UNLIMITED,
        f"{V1}/{JOB}/step_0/memory.limit_in_bytes": UNLIMITED,
        f"{V1}/{JOB}/memory.limit_in_bytes": 8 * GIB,
        f"{V1}/{JOB}/memory.usage_in_bytes": 6 * GIB,
        f"{V1}/{JOB}/memory.stat": f"inactive_file 0\ntotal_inactive_file {2 * GIB}",
    }
    assert available(f"5:cpu,cpuacct:/other\n4:memory:/{JOB}/step_0\n0::/init.scope", files) == 8 - (6 - 2)


def test_a_hierarchy_that_is_mounted_elsewhere(available):
    mounts = "30 24 0:26 / /cg/cpu rw - cgroup cgroup rw,cpu\n"
    mounts += "31 24 0:27 / /cg/both rw shared:9 - cgroup none rw,blkio,memory"
    files = {"proc/self/mountinfo": mounts, f"cg/both/{JOB}/memory.limit_in_bytes": 2 * GIB}
    assert available(f"3:blkio,memory:/{JOB}", files) == 2


def test_a_container_that_sees_only_its_own_group(available):
    files = {
        "proc/self/mountinfo": f"31 24 0:27 /docker/abc /{V1} ro - cgroup cgroup rw,memory",
        f"{V1}/memory.limit_in_bytes": 4 * GIB,
        f"{V1}/inner/memory.limit_in_bytes": 3 * GIB,
    }
    assert available("4:memory:/docker/abc", files) == 4
    assert available("4:memory:/docker/abc/inner", files) == 3
    assert available("4:memory:/docker/abc", {f"{V1}/memory.stat": f"hierarchical_memory_limit {GIB}"}) == 1


def test_a_group_over_its_limit_has_nothing_left(available):
    assert available("0::/", {f"{V2}/memory.max": GIB, f"{V2}/memory.current": 2 * GIB}) == 0


def test_the_limit_on_address_space(available, monkeypatch):
    resource = pytest.importorskip("resource")
    monkeypatch.setattr(resource, "getrlimit", lambda kind: (5 * GIB, resource.RLIM_INFINITY))
    assert available("", {"proc/self/status": f"VmPeak:\t{2**22} kB\nVmSize:\t{2**21} kB"}) == 3


def test_a_refusal_gives_both_figures(monkeypatch):
    monkeypatch.setattr(memory_limit, "available_bytes", lambda: 30 * 2**20)
    memory_limit.require(2**20, "this")
    with pytest.raises(
        ValueError, match=r"^this needs about 2.0 GiB of memory, and the limit here is 30.0 MiB. Ask less$"
    ):
        memory_limit.require(2 * GIB, "this", "Ask less")
