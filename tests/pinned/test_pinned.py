"""Results do not change by accident."""

import json

import numpy as np
import pytest

from tests.helpers import assert_close
from tests.pinned.record import FILE, cases, result

PINNED = json.loads(FILE.read_text())
CASES = cases()


@pytest.mark.parametrize("name", CASES)
def test_results_are_those_recorded(name):
    found = result(*CASES[name])
    for part, values in PINNED[name].items():
        if part == "p-values":
            # They are simulated, and another processor draws other flips.
            errors = np.sqrt(np.multiply(values, np.subtract(1, values)) / 2000)
            assert not (
                np.abs(np.subtract(found[part], values)) > 5 * errors + 0.002
            ).any()
            assert (np.isnan(found[part]) == np.isnan(values)).all()
        elif values:
            # The imputer's search stops early, at a point that rounding moves by 5e-4.
            assert_close(found[part], values, 3e-3 if "imputer" in name else 1e-4)
