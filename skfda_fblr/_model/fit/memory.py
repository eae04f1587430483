"""Refuse a fit that would run out of memory, before X is projected."""

from collections.abc import Sequence
from math import prod

from ..._runtime.memory import memory_left
from ..prepare.axes import AxisPlan, first_sizes
from ..prepare.projection import PredictorPlan
from ..prepare.training import Response, TrainingSet
from .nonlinear import curved_size

# The copies of the design that a fit holds at once: by plain least squares, and with
# groups, reweighting or several predictors.
_PLAIN_COPIES, _OTHER_COPIES = 2, 6
# The square matrices that a solver holds, whose side is the design's shorter one.
_SQUARES = 8


def check_memory(
    plans: Sequence[PredictorPlan],
    data: TrainingSet,
    responses: Sequence[Response],
    nonlinear: bool,
) -> None:
    """Raise an error if the projected samples would not fit in memory."""
    n = len(data)
    sizes = [
        prod(map(AxisPlan.n_coordinates, plan.axes, first_sizes(plan.axes, n)))
        for plan in plans
    ]
    size = sum(sizes) + nonlinear * sum(curved_size(each, n) for each in sizes)
    is_plain = (
        responses[0].family.is_least_squares and data.groups is None and len(plans) == 1
    )
    copies = _PLAIN_COPIES if is_plain else _OTHER_COPIES
    needed = 8 * (copies * n * size + _SQUARES * min(n, size) ** 2)
    limit, source = memory_left()
    if needed > limit:
        raise ValueError(
            f"This fit needs about {needed / 1e9:.3g} GB of memory, for {n:,} samples "
            f"on {size:,} basis functions, and {source} leaves {limit / 1e9:.3g} GB. "
            "Give a smaller coef_basis, such as BSplineBasis(n_basis=6), or fewer "
            "samples" + (", or leave out nonlinear=True." if nonlinear else ".")
        )
