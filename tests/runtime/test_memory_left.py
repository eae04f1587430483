"""The memory that is left, under each kind of limit."""

import subprocess
import sys

import pytest

from skfda_fblr._model.fit import memory

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="limits are Linux's")

NO_LIMIT = str(2**63 - 4096)
# What /proc/self/cgroup says, and the files under /sys/fs/cgroup. Each allows 8,192.
CGROUPS = {
    "v2 container": ("0::/", {"memory.max": "8192\n"}),
    "v2 without /proc": ("", {"memory.max": "8192\n"}),
    "v2 job above its task": (
        "0::/job/step/task",
        {
            "job/step/task/memory.max": "max\n",
            "job/step/memory.max": "9000\n",
            "job/memory.max": "8192\n",
            "other/memory.max": "1\n",
        },
    ),
    "v2 name with a colon": ("0::/a:b c", {"a:b c/memory.max": "8192\n"}),
    "v1 job": (
        "5:cpu,cpuacct:/other\n4:memory:/job/task\n0::/",
        {
            "memory/memory.limit_in_bytes": NO_LIMIT,
            "memory/job/memory.limit_in_bytes": "8192\n",
            "memory/job/task/memory.limit_in_bytes": NO_LIMIT,
            "memory/other/memory.limit_in_bytes": "1\n",
        },
    ),
    "v1 container with the host's path": (
        "4:memory:/docker/0123",
        {"memory/memory.limit_in_bytes": "8192\n"},
    ),
    "v1 container in a limited pod": (
        "4:memory:/pod/0123",
        {
            "memory/memory.limit_in_bytes": NO_LIMIT,
            "memory/memory.stat": "rss 1\nhierarchical_memory_limit 8192\n",
        },
    ),
    "v1 mounted with another controller": (
        "4:cpu,memory:/",
        {"cpu,memory/memory.limit_in_bytes": "8192\n"},
    ),
}


@pytest.fixture
def pretend(monkeypatch, tmp_path):
    """Put a folder in the place of the kernel's files."""
    monkeypatch.setattr(memory, "_PROCESS", tmp_path)
    monkeypatch.setattr(memory, "_CGROUPS", tmp_path)

    def write(files):
        for name, text in files.items():
            (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
            (tmp_path / name).write_text(text)

    return write


@pytest.mark.parametrize("case", CGROUPS)
def test_the_tightest_cgroup_counts(pretend, case):
    groups, files = CGROUPS[case]
    pretend({"cgroup": groups + "\n", **files})
    left, source = memory.memory_left()
    assert left == 8192
    assert "cgroup" in source


@pytest.mark.parametrize(("held", "left"), [(3, 5120), (9, 0)])
def test_what_the_process_holds_is_taken_but_not_its_mapped_files(pretend, held, left):
    status = f"VmRSS:\t 99 kB\nRssAnon:\t {held} kB\nRssFile:\t 90 kB\n"
    pretend({"memory.max": "8192", "status": status})
    assert memory.memory_left()[0] == left


@pytest.mark.parametrize("text", ["max\n", "", "-1", "0", NO_LIMIT])
def test_no_limit_leaves_the_machine(pretend, text):
    pretend({"cgroup": "nonsense", "memory.max": text})
    left, source = memory.memory_left()
    assert 1e8 < left < 1e15
    assert source == "the machine's memory"


UNDER_ULIMIT = """
import resource
import numpy as np
from skfda_fblr._model.fit.memory import memory_left

for kind in resource.RLIMIT_AS, resource.RLIMIT_DATA:
    before = resource.getrlimit(kind)
    name = {resource.RLIMIT_AS: "VmSize", resource.RLIMIT_DATA: "VmData"}[kind]
    used = 1024 * int(open("/proc/self/status").read().split(name + ":")[1].split()[0])
    resource.setrlimit(kind, (used + 200_000_000, before[1]))
    left, source = memory_left()
    np.empty(int(0.9 * left), "u1")
    try:
        np.empty(int(1.1 * left), "u1")
    except MemoryError:
        print(source)
    resource.setrlimit(kind, before)
"""


def test_what_is_left_under_ulimit_is_what_can_be_allocated():
    run = subprocess.run(
        [sys.executable, "-c", UNDER_ULIMIT],
        capture_output=True,
        text=True,
        check=False,
    )
    assert run.stdout.splitlines() == ["ulimit -v", "ulimit -d"], run.stderr
