"""Estimate a fit's memory before X is projected, and refuse what cannot be held.

``benchmarks/memory.py`` sets the estimate beside the measured peak of each option.
"""

import os
import re
import sys
from collections.abc import Iterator, Sequence
from contextlib import suppress
from math import inf
from pathlib import Path, PurePosixPath

from ..._runtime.caller import warn
from ..prepare.projection import PredictorPlan, Projection
from ..prepare.training import Response, TrainingSet
from .nonlinear import nonlinear_size

# The copies of the design that are held at once: by plain least squares, with random
# effects, and where predictors, classes or folds are solved in turn.
_PLAIN_COPIES, _RANDOM_EFFECT_COPIES, _COPIES_IN_TURN = 1, 4, 6
# The further copies for a process in time or space; and those of a response's curves.
_PROCESS_COPIES, _CURVE_COPIES = 9, 3
# The matrices that each response keeps for its candidates and their posteriors; those
# that reweighting adds to them; and those that REML holds while it searches. Each is as
# large as the design, once that is compressed to no more rows than columns.
_MATRICES, _REWEIGHTED_MATRICES, _REML_MATRICES = 5, 6, 11
# The numbers that validation holds for a sample, and those that each response keeps.
_PER_SAMPLE, _PER_SAMPLE_AND_RESPONSE = 320, 32
# A curve's later components keep few candidates, so it counts as this many responses.
_CURVE_AS_RESPONSES = 4
_PROCESS, _CGROUPS = Path("/proc/self"), Path("/sys/fs/cgroup")


def check_memory(
    plans: Sequence[PredictorPlan], data: TrainingSet, responses: Sequence[Response]
) -> None:
    """Raise an error if a fit on the first bases would not fit in memory."""
    n, nonlinear = len(data), bool(data.spec.nonlinear)
    sizes = [plan.n_coordinates(plan.first_sizes) for plan in plans]
    size = sum(sizes) + sum(nonlinear_size(size, n) for size in sizes if nonlinear)
    needed = memory_needed(plans, data, responses, size, nonlinear=nonlinear)
    fixes = ["give a smaller coef_basis, such as BSplineBasis(n_basis=6)"]
    if len(responses) > 1 and not responses[0].is_score:
        fixes.append(f"fit the {len(responses):,} responses a few at a time")
    if nonlinear:
        fixes.append("leave out nonlinear=True")
    _require(needed, f"{n:,} samples on {size:,} basis functions", ", ".join(fixes))


def check_curves(data: TrainingSet) -> None:
    """Raise an error if a response's curves could not be read and decomposed."""
    needed = 8 * len(data) * data.n_response_points * (_CURVE_COPIES + 1)
    what = f"{len(data):,} curves of {data.n_response_points:,} points in y"
    _require(needed, what, "put y on a coarser grid")


def _require(needed: float, what: str, fix: str) -> None:
    left, limit = memory_left()
    if needed > left:
        raise ValueError(
            f"This fit needs about {needed / 1e9:.3g} GB of memory, for {what}, and "
            f"{limit} leaves {left / 1e9:.3g} GB. Allow it more, {fix}, or use fewer "
            "samples."
        )


def has_room_to_grow(
    projections: Sequence[Projection],
    index: int,
    sizes: Sequence[int],
    data: TrainingSet,
    responses: Sequence[Response],
    as_terms: bool,
) -> bool:
    """Say whether one predictor's bases can grow to these sizes, and warn if not."""
    size = projections[index].plan.n_coordinates(sizes)
    size += sum(p.block.design[0].size for i, p in enumerate(projections) if i != index)
    plans = [projection.plan for projection in projections]
    needed = memory_needed(plans, data, responses, size, as_terms=as_terms)
    left, limit = memory_left()
    if needed > left:
        warn(
            f"The coefficient may have finer detail than this fit shows. A finer basis "
            f"needs about {needed / 1e9:.3g} GB of memory, and {limit} leaves "
            f"{left / 1e9:.3g} GB, so it was not tried. Allow the fit more memory."
        )
    return needed <= left


def memory_needed(
    plans: Sequence[PredictorPlan],
    data: TrainingSet,
    responses: Sequence[Response],
    size: int,
    *,
    nonlinear: bool = False,
    as_terms: bool = False,
) -> int:
    """Return about how many bytes a fit takes on ``size`` basis functions."""
    n, first, methods = len(data), responses[0], [plan.options for plan in plans]
    is_reweighted = not first.parts()[0].family.is_least_squares
    is_plain = data.groups is None and data.positions is None
    if len(plans) > 1 or first.values.ndim == 2 or methods[0].criterion == "cv":
        copies = _COPIES_IN_TURN
    else:
        copies = _PLAIN_COPIES + is_reweighted if is_plain else _RANDOM_EFFECT_COPIES
    copies += nonlinear + _PROCESS_COPIES * (data.positions is not None)
    shared = n * (size * copies + _PER_SAMPLE + _CURVE_COPIES * data.n_response_points)

    per_response = n * _PER_SAMPLE_AND_RESPONSE
    if not as_terms:
        matrix = min(n, size) * size
        per_response += (_MATRICES + _REWEIGHTED_MATRICES * is_reweighted) * matrix
        if any(method.criterion == "auto" for method in methods):
            shared += _REML_MATRICES * matrix
    # Imputed samples may be weighed and fitted again, while the first fit is held.
    count = _CURVE_AS_RESPONSES if first.is_score else len(responses)
    return 8 * (shared + count * per_response) * (2 if data.sparse else 1)


def memory_left() -> tuple[float, str]:
    """Return the bytes left under the tightest limit, and what sets that limit.

    Only what this process holds counts as taken, since others may soon free theirs.
    """
    if sys.platform == "win32":
        return inf, ""
    import resource

    # Each limit, the line of the process's status that it bounds, and its name.
    limits = [(resource.getrlimit(resource.RLIMIT_AS)[0], "VmSize", "ulimit -v")]
    if sys.platform == "linux":
        # Elsewhere this limit leaves out the mapped pages that hold large arrays.
        limits += [(resource.getrlimit(resource.RLIMIT_DATA)[0], "VmData", "ulimit -d")]
    with suppress(OSError, ValueError):
        size = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
        limits.append((size, "RssAnon", "the machine's memory"))
    name = "the limit of the container or job (its cgroup)"
    limits += [(limit, "RssAnon", name) for limit in _cgroup_limits()]
    held = dict(re.findall(r"(\w+):\s*(\d+) kB", _read(_PROCESS / "status")))
    left = [
        (max(limit - 1024 * int(held.get(counted, 0)), 0), source)
        for limit, counted, source in limits
        if limit > 0
    ]
    return min(left, default=(inf, ""))


def _cgroup_limits() -> Iterator[int]:
    """Yield the limits of the process's control group, and of each group above it."""
    groups = dict(re.findall(r"^\d+:([^:]*):/(.*)", _read(_PROCESS / "cgroup"), re.M))
    for controllers, path in ({"": ""} | groups).items():
        # A container sees its own group at the top, whatever the path says.
        for group in PurePosixPath(path), *PurePosixPath(path).parents:
            folder, limits = _CGROUPS / controllers / group, []
            if not controllers:
                limits = _read(folder / "memory.max").split()
            elif "memory" in controllers.split(","):
                # Version 1 also tells of the groups above that a container cannot see.
                limits = _read(folder / "memory.limit_in_bytes").split() + re.findall(
                    r"hierarchical_memory_limit (\d+)", _read(folder / "memory.stat")
                )
            yield from map(int, filter(str.isdecimal, limits))


def _read(path: Path) -> str:
    try:
        return path.read_text(errors="surrogateescape")
    except OSError:
        return ""
