"""How well predicted risks sort the samples by their survival."""

import numpy as np
from matplotlib.axes import Axes
from scipy import stats

from .._core.cox import concordance
from .._core.types import FloatArray
from .._model.fitted.hazard import unsigned

_THIRDS = {"lowest third": "C0", "middle third": "C7", "highest third": "C3"}


def draw_survival_by_risk(ax: Axes, y: FloatArray, risk: FloatArray) -> None:
    """Draw a Kaplan–Meier curve for each third of the risks; ``y`` is ``signed``."""
    event, time = unsigned(y)
    thirds = (3 * (stats.rankdata(risk) - 0.5) / max(len(risk), 1)).astype(int)
    for number, (name, colour) in enumerate(_THIRDS.items()):
        if (rows := thirds == number).any():
            own = stats.CensoredData.right_censored(time[rows], ~event[rows])
            curve = stats.ecdf(own).sf
            x, heights = np.r_[0, curve.quantiles], np.r_[1, curve.probabilities]
            ax.step(x, heights, where="post", color=colour, label=name)
    ax.set(xlabel="time", ylabel="share with no event", ylim=(0, 1.03))
    if len(risk):
        ax.legend(title="predicted risk", fontsize="small", title_fontsize="small")


def concordance_text(y: FloatArray, risk: FloatArray) -> str:
    """Return the concordance, for a title."""
    found = concordance(*unsigned(y), risk, np.ones(len(y)))
    return "no pair to compare" if np.isnan(found) else f"concordance {found:.2f}"
