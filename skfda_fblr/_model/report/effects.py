"""What a change in X does to the linear predictor."""

from typing import Any

import numpy as np
import pandas as pd

from ..._core.linalg.tensor import inner
from ..._core.types import FloatArray
from ..._input.boxes import project_change
from ..fitted.equation import Equation
from ..fitted.predictor import Predictor


def design_of_change(predictor: Predictor, change: Any) -> FloatArray:
    """Return what each of some surfaces, or boxes of ones, adds to the design."""
    if predictor.curve is not None:
        raise ValueError(
            "In a nonlinear model, the effect of a change depends on the X that it is "
            "added to. Compare predict(X + change) with predict(X), or fit with "
            "nonlinear=False."
        )
    design = project_change(change, predictor.domain, predictor.projections)
    return design / predictor.scale


def effect_table(
    equation: Equation, block: int, design: FloatArray, level: float
) -> pd.DataFrame:
    """Return the estimate and limits for each row of a change in one block's design."""
    changes = equation.changes(block, design)
    centre = inner(design, equation.coefficients[block].coef)
    moments = [member.at(*changes) for member in equation.members]
    half = equation.half_width(moments, centre, level, equation.dof_of(*changes))
    table = {
        "estimate": equation.scale * centre,
        "std_error": np.sqrt(equation.variance(*changes)),
        "lower": equation.scale * (centre - half),
        "upper": equation.scale * (centre + half),
    }
    return pd.DataFrame(table).rename_axis("change")
