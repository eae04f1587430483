"""How much more memory this process may take."""

import os
import re
import sys
from collections.abc import Iterator
from contextlib import suppress
from math import inf
from pathlib import Path, PurePosixPath

_PROCESS, _CGROUPS = Path("/proc/self"), Path("/sys/fs/cgroup")


def memory_left() -> tuple[float, str]:
    """Return the bytes left under the tightest limit, and what sets that limit.

    Only what this process holds counts as taken, since others may soon free theirs.
    """
    status = _read(_PROCESS / "status")
    held = dict(re.findall(r"(\w+):\s*(\d+) kB", status))
    left = [
        (max(limit - 1024 * int(held.get(counted, 0)), 0), source)
        for limit, counted, source in _limits()
        if limit > 0
    ]
    return min(left, default=(inf, ""))


def _limits() -> Iterator[tuple[int, str, str]]:
    """Yield each limit, the line of the process's status that it bounds, and a name."""
    if sys.platform == "win32":
        return
    import resource

    with suppress(OSError, ValueError):
        size = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
        yield size, "RssAnon", "the machine's memory"
    for limit in _cgroup_limits():
        yield limit, "RssAnon", "the limit of the container or job (its cgroup)"
    yield resource.getrlimit(resource.RLIMIT_AS)[0], "VmSize", "ulimit -v"
    if sys.platform == "linux":
        # Elsewhere this limit leaves out the mapped pages that hold large arrays.
        yield resource.getrlimit(resource.RLIMIT_DATA)[0], "VmData", "ulimit -d"


def _cgroup_limits() -> Iterator[int]:
    """Yield the limits of the process's control group, and of each group above it."""
    groups = dict(re.findall(r"^\d+:([^:]*):/(.*)", _read(_PROCESS / "cgroup"), re.M))
    for controllers, path in ({"": ""} | groups).items():
        # A container sees its own group at the top, whatever the path says.
        for group in PurePosixPath(path), *PurePosixPath(path).parents:
            folder, found = _CGROUPS / controllers / group, []
            if not controllers:
                found = _read(folder / "memory.max").split()
            elif "memory" in controllers.split(","):
                # Version 1 also tells of the groups above that a container cannot see.
                found = _read(folder / "memory.limit_in_bytes").split() + re.findall(
                    r"hierarchical_memory_limit (\d+)", _read(folder / "memory.stat")
                )
            yield from map(int, filter(str.isdecimal, found))


def _read(path: Path) -> str:
    try:
        return path.read_text(errors="surrogateescape")
    except OSError:
        return ""
