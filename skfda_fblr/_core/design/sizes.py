"""How many functions each axis gets."""

from collections.abc import Sequence
from math import prod

import numpy as np


def share_budget(limits: Sequence[int], budget: float) -> list[int]:
    """Size the axes as evenly as their limits allow, with a product near a budget."""
    sizes: dict[int, int] = {}
    for axis in np.argsort(limits, kind="stable"):
        even = (budget / prod(sizes.values())) ** (1 / (len(limits) - len(sizes)))
        sizes[axis] = min(limits[axis], max(round(even), 4))
    return [sizes[axis] for axis in range(len(limits))]
