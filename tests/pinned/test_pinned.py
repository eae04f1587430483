"""Results do not change by accident."""

import json

import pytest

from tests.helpers import assert_close
from tests.pinned.record import FILE, cases, result

PINNED = json.loads(FILE.read_text())
CASES = cases()


@pytest.mark.parametrize("name", CASES)
def test_results_are_those_recorded(name):
    found = result(*CASES[name])
    for part, values in PINNED[name].items():
        if values:
            assert_close(found[part], values, 1e-4)
