import pytest

from ntsdr_scale.tuning.memory import control_group_limits

SYSTEMS = {
    "version 1, in a container": ("4:memory:/docker/abc", {"memory/memory.limit_in_bytes": 200}),
    "version 1, a batch job's step": (
        "5:cpu,cpuacct:/\n4:memory:/job/step",
        {"memory/job/step/memory.limit_in_bytes": 2**63 - 4096, "memory/job/memory.limit_in_bytes": 200},
    ),
    "version 2, in a container": ("0::/", {"memory.max": 200}),
    "version 2, a batch job's step": (
        "0::/job/step",
        {"job/step/memory.max": "max", "job/memory.max": 200, "other/memory.max": 100},
    ),
}


@pytest.mark.parametrize("system", SYSTEMS)
def test_the_least_limit_on_the_way_to_the_process_counts(system, tmp_path):
    groups, limits = SYSTEMS[system]
    files = {"proc/self/cgroup": groups} | {f"sys/fs/cgroup/{name}": limit for name, limit in limits.items()}
    for name, text in files.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(f"{text}\n")
    assert min(control_group_limits(tmp_path)) == 200


def test_a_system_without_control_groups_has_no_limit(tmp_path):
    assert not list(control_group_limits(tmp_path))
