"""The limits of a process's own cgroup, read from a folder made to look like Linux's."""

import pytest

from sknnx._core.utils import resources

MIB = 2**20


@pytest.fixture
def limits(tmp_path, monkeypatch):
    def read(groups, mounts, files):
        top = str(tmp_path).replace(" ", r"\040")
        lines = [f"30 20 0:30 {mount.replace('TOP', top)}" for mount in mounts]
        files = {**files, "cgroup": "\n".join(groups), "mountinfo": "\n".join(lines)}
        for name, text in files.items():
            (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
            (tmp_path / name).write_text(f"{text}\n")
        return resources._granted_cores.__wrapped__(), resources.total_memory.__wrapped__()

    monkeypatch.setattr(resources, "_PROCESS", tmp_path)
    monkeypatch.setattr("joblib.cpu_count", lambda: 64)
    return read


def test_version_2_takes_the_least_on_the_way_up(limits):
    files = {
        "c g/slurm/memory.max": 90 * MIB,
        "c g/slurm/job/memory.max": 50 * MIB,
        "c g/slurm/job/step/memory.max": "max",
        "c g/slurm/other/memory.max": MIB,
        "c g/slurm/cpu.max": "max 100000",
        "c g/slurm/job/step/cpu.max": "250000 100000",
    }
    mounts = [r"/ TOP/c\040g rw shared:4 - cgroup2 cgroup2 rw"]
    assert limits(["0::/slurm/job/step"], mounts, files) == (3, 50 * MIB)


def test_version_1_has_a_tree_for_each_controller(limits):
    files = {
        "cpu/cpu.cfs_quota_us": -1,
        "cpu/cpu.cfs_period_us": 100000,
        "cpu/a/cpu.cfs_quota_us": 20000,
        "cpu/a/cpu.cfs_period_us": 100000,
        "memory/a/memory.limit_in_bytes": MIB,
        "memory/b/memory.limit_in_bytes": 70 * MIB,
    }
    mounts = [
        "/ TOP/cpu rw - cgroup cgroup rw,cpu,cpuacct",
        "/ TOP/memory rw - cgroup cgroup rw,memory",
    ]
    assert limits(["3:cpu,cpuacct:/a", "2:memory:/b", "0::/"], mounts, files) == (
        1,
        70 * MIB,
    )


@pytest.mark.parametrize(("group", "most"), [("/pod/box/app", 30), ("/elsewhere", 40)])
def test_a_container_sees_only_its_part_of_the_tree(limits, group, most):
    files = {"top/memory.max": 40 * MIB, "top/app/memory.max": 30 * MIB}
    mounts = ["/pod/box TOP/top ro - cgroup2 cgroup rw"]
    assert limits([f"0::{group}"], mounts, files) == (64, most * MIB)


def test_without_cgroups_the_machine_is_the_limit(limits):
    cores, memory = limits(["nonsense"], ["/ / rw - ext4 /dev/root rw"], {})
    assert cores == 64
    assert memory > 100 * MIB
