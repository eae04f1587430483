"""Whether residuals follow the order of the rows, where no positions explain that."""

import numpy as np
from scipy.stats import rankdata

from ..types import FloatArray, IntArray

# Independent residuals pass this many standard errors once in four thousand fits.
_BEYOND_CHANCE = 3.5


def serial_correlation(
    residuals: FloatArray, y: FloatArray, groups: IntArray, dof: float
) -> float:
    """Return the rank correlation of neighbouring rows; zero if chance could give it.

    Only neighbours within one group count. If each group's rows were sorted by y, as
    by class, the residuals are in order for that reason alone, and give zero too.
    Residuals that alternate count beyond what a fit of ``dof`` could cause, unless they
    are those of labels, which are often interleaved.
    """
    order = np.argsort(groups, kind="stable")
    are_neighbours = np.diff(groups[order]) == 0
    steps = np.sign(np.diff(y[order])[are_neighbours])
    owners = groups[order][1:][are_neighbours][steps != 0]
    turns = (np.diff(steps[steps != 0]) != 0) & (np.diff(owners) == 0)
    if np.bincount(owners[1:][turns]).max(initial=0) <= 1:
        return 0.0
    # Ranks would order the residuals of a common label by their fitted means alone.
    is_label = len(np.unique(y)) == 2
    ranks = residuals[order] if is_label else rankdata(residuals[order])
    ranks = (ranks - ranks.mean()) / (ranks.std() or 1.0)
    products = (ranks[1:] * ranks[:-1])[are_neighbours]
    chance = _BEYOND_CHANCE * np.linalg.norm(products)
    caused = np.inf if is_label else len(y) * dof / max(len(y) - dof, 1)
    is_clear = not -chance - caused <= products.sum() <= chance
    return float(products.mean()) if is_clear else 0.0
