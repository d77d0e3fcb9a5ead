import math
import os

import pytest

from rbfjax.runtime import resources

FILES = {
    "version 2": (
        "0::/a/b",
        {"a/cpu.max": "250000 100000", "a/b/cpu.max": "max 100000"},
        "a/b/memory.max",
    ),
    "version 1": (
        "3:cpu,cpuacct:/a\n2:memory:/a",
        {"cpu,cpuacct/a/cpu.cfs_quota_us": "250000", "cpu,cpuacct/a/cpu.cfs_period_us": "100000"},
        "memory/memory.limit_in_bytes",
    ),
}


@pytest.mark.parametrize("version", FILES)
def test_cores_and_memory_follow_the_containers_quota(version, tmp_path, monkeypatch):
    membership, files, memory = FILES[version]
    monkeypatch.setattr(resources, "_CGROUPS", tmp_path)
    monkeypatch.setattr(resources, "_MEMBERSHIP", tmp_path / "self")
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(64), raising=False)
    assert resources.cores.__wrapped__() == 64
    for name, text in (files | {"self": membership, memory: str(2**28)}).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text + "\n")
    assert resources.cores.__wrapped__() == 3
    assert resources.host_memory.__wrapped__() == 2**28


def test_chunks_follow_the_devices_memory(monkeypatch):
    class Device:
        platform, limit = "gpu", 2**30

        def memory_stats(self):
            return {"bytes_limit": self.limit}

    monkeypatch.setattr(resources, "current_device", Device)
    small = resources.accelerator_entries()
    Device.limit *= 4
    assert (resources.memory(), resources.accelerator_entries()) == (2**32, 4 * small)


ONE_CORE = """
import os
os.sched_setaffinity(0, [min(os.sched_getaffinity(0))])
import jax, numpy as np
jax.config.update("jax_enable_x64", True)
import rbfjax as rj
print(*rj.weights(rj.Partial(1), 0.0, np.array([-1.0, 1]), rj.Gaussian(1.0), method=rj.Direct()))
"""


@pytest.mark.slow
@pytest.mark.skipif(not hasattr(os, "sched_setaffinity"), reason="needs CPU affinity")
def test_a_direct_solve_compiles_on_one_core(python):
    weight = 2 * math.exp(-1) / (1 - math.exp(-4))
    found = python("-c", ONE_CORE, timeout=120).stdout.split()
    assert list(map(float, found)) == pytest.approx([-weight, weight])
