"""Switching a rule off from outside the package, and comparing with the whole."""

from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, contextmanager
from time import process_time
from typing import Any
from unittest.mock import patch

import numpy as np
import pandas as pd

from benchmarks import common

# What to put in place of some names, each a dotted path below ``skfda_fblr``.
Switch = Mapping[str, Any]
NOTHING = "nothing"
# A shorter fit, in seconds, is too noisy to be timed by itself.
_TIMED = 0.5


@contextmanager
def switched_off(switch: Switch) -> Iterator[None]:
    """Apply a switch. A name that the package no longer has is an error."""
    with ExitStack() as stack:
        for name, replacement in switch.items():
            stack.enter_context(patch(f"skfda_fblr.{name}", replacement))
        yield


def _measure(error: Callable[[], float], switch: Switch) -> tuple[float, float]:
    with switched_off(switch):
        start = process_time()
        return error(), process_time() - start


def ablate(
    switches: Mapping[str, Switch], cases: Mapping[str, Callable[[], float]], jobs: int
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Return the errors and the processor seconds, with a row for each switch.

    Each case is a column, and a function that fits and returns its error. The first
    row, ``NOTHING``, has every rule on.
    """
    switches = {NOTHING: {}, **switches}
    runs = [(case, switch) for case in cases.values() for switch in switches.values()]
    results = np.reshape(common.run_all(_measure, runs, jobs), (len(cases), -1, 2))
    errors, seconds = (pd.DataFrame(x, list(switches), list(cases)) for x in results.T)
    return errors, seconds


def summary(
    errors: pd.DataFrame, seconds: pd.DataFrame, kinds: Mapping[str, list[str]]
) -> pd.DataFrame:
    """Return, as ratios to ``NOTHING``, what each switch does to error and time.

    Each kind of case gets the geometric mean of its errors. The two worst data sets
    show whether a rule helps more than one; cases named "set, variant" share a set.
    """
    ratios = (errors / errors.loc[NOTHING]).drop(NOTHING)
    table = pd.DataFrame(
        {
            kind: np.exp(np.log(ratios[names]).mean(axis=1))
            for kind, names in kinds.items()
            if names
        }
    )
    table["worst two"] = [_worst(row, 2) for _, row in ratios.iterrows()]
    usual = seconds.loc[NOTHING]
    table["time"] = seconds.sum(axis=1) / usual.sum()
    delays = (seconds / usual).loc[:, usual >= min(_TIMED, usual.max())]
    table["slowest"] = delays.apply(_worst, axis=1, count=1)
    return table.rename_axis("switched off").reset_index()


def _worst(ratios: pd.Series, count: int) -> str:
    by_set = ratios.groupby(lambda case: case.partition(",")[0]).max()
    return "; ".join(f"{name} {x:.2f}" for name, x in by_set.nlargest(count).items())
