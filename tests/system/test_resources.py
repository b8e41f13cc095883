"""The limits on cores and memory."""

import os
import sys

import pytest
from support import output_of, sphere, start_python

import jaxcc
from jaxcc.system import resources


@pytest.mark.parametrize(
    "files",
    [
        {
            "proc/self/cgroup": "0::/slurm/job/step",
            "sys/fs/cgroup/slurm/job/memory.max": "2000000000",
            "sys/fs/cgroup/slurm/job/step/memory.max": "max",
            "sys/fs/cgroup/cpu.max": "50000 100000",
        },
        {
            "proc/self/cgroup": "4:memory:/job/step\n3:cpu,cpuacct:/job",
            "sys/fs/cgroup/memory/job/memory.limit_in_bytes": "2000000000",
            "sys/fs/cgroup/cpu,cpuacct/job/cpu.cfs_quota_us": "100000",
            "sys/fs/cgroup/cpu,cpuacct/job/cpu.cfs_period_us": "100000",
        },
    ],
)
def test_the_limits_of_control_groups(files, tmp_path, monkeypatch):
    for name, text in files.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text + "\n")
    monkeypatch.setattr(resources, "_ROOT", tmp_path)
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(64), raising=False)
    assert resources.cores() == 1
    with pytest.raises(MemoryError, match=r"the limit is 2\.0 GB"):
        jaxcc.minimize(sphere, -1, 1, 2_000_000)


@pytest.mark.skipif(sys.platform != "linux", reason="other systems do not enforce this limit")
def test_the_limit_of_ulimit():
    program = """
        import resource, jaxcc
        resource.setrlimit(resource.RLIMIT_AS, (8 * 10**9, 8 * 10**9))
        try:
            jaxcc.minimize(lambda x: x[0], -1, 1, 7_500_000, algorithm="decc", max_evals=50)
        except MemoryError as error:
            print(error)
    """
    assert "the limit is" in output_of(start_python(program))
