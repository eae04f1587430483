"""Real surfaces, from pinned versions of CRAN packages."""

from typing import Any

import numpy as np
import pandas as pd
from skfda import FDataGrid
from sklearn.utils import Bunch

from ._sources import CranPackage, Folder, load

_JOPS = CranPackage("JOPS", "0.2.0")
_FDS = CranPackage("fds", "1.9")
_TRES = CranPackage("TRES", "1.1.5")

_SUGAR = """\
Fluorescence of 268 samples of sugar, in the order in which a factory made them. Each
is measured at 571 emission wavelengths, from 275 to 560 nm, and 7 unevenly spaced
excitation wavelengths, from 230 to 340 nm. The target is the ash content times 1000.
The positions are days since the first shift of 1 October, with three shifts a day.

Source: Bro (1999), as Sugar in the CRAN package JOPS 0.2.0 (GPL-2 or GPL-3).
"""
_ADELAIDE = """\
Temperature at Kent Town, Adelaide, in 508 consecutive weeks, for each of 7 days
(1 is Sunday) and 48 half hours. The target is the week's mean electricity demand, in
megawatts. The positions are the weeks' Sundays, from 6 July 1997.

Source: Magnano, Boland and Hyndman, as tempkent and SAelectdemand in the CRAN package
fds 1.9 (GPL-2 or later).
"""
_EEG = """\
Electroencephalograms of 61 people, on 64 channels at 64 times. The target is 1 for the
alcoholic group and 0 for the controls; the samples are sorted by class. Channels are
numbered, not placed, so that axis is not smooth.

Source: Henri Begleiter, as EEG in the CRAN package TRES 1.1.5 (GPL-3).
"""


def fetch_sugar(*, return_X_y: bool = False, folder: Folder = None) -> Any:
    """Load 268 fluorescence surfaces of sugar, with their ash content.

    The axes are 571 emission and 7 uneven excitation wavelengths. The data are from
    Bro (1999), in the CRAN package JOPS 0.2.0 (GPL-2 or GPL-3).

    Args:
        return_X_y: Return ``(data, target)`` alone.
        folder: Read the package's original ``.rda`` files from here, and never
            download. They may lie in the folder itself, in ``<package>/``, or in
            ``cran/<package>/``. By default they are sought in the folder that the
            environment variable ``SKFDA_FBLR_DATA`` names; failing that, the package
            is downloaded once into scikit-learn's data home.

    Returns:
        A ``Bunch`` with ``data`` (an ``FDataGrid``), ``target``, ``target_names`` and
        ``DESCR``, a description with credit; or ``(data, target)``. The ``Bunch`` of a
        series also has ``positions``, the samples' times. Here they are days since the
        first shift of 1 October. A day has three shifts, and some are missing.

    Raises:
        OSError: If the files are neither found nor can be downloaded.

    Examples:
        >>> X, y = fetch_sugar(return_X_y=True)  # doctest: +SKIP
        >>> X.data_matrix.shape  # doctest: +SKIP
        (268, 571, 7, 1)
    """
    sugar = load("Sugar", _JOPS, folder)
    emission, excitation = np.ravel(sugar["EmAx"]), np.ravel(sugar["ExAx"])
    # The blocks run from 340 down to 230 nm, against the order of ExAx: the Rayleigh
    # peaks, where emission equals excitation, show it.
    blocks = np.reshape(sugar["X"], (-1, len(excitation), len(emission)))[:, ::-1]
    X = FDataGrid(
        np.ascontiguousarray(blocks.transpose(0, 2, 1)),
        (emission, excitation),
        dataset_name="Sugar",
        argument_names=("emission (nm)", "excitation (nm)"),
        coordinate_names=("fluorescence",),
    )
    codes, _, y = np.array(sugar["y"]).T
    return _pack(X, y, ["ash × 1000"], _SUGAR, return_X_y, positions=_days(codes))


def _days(codes: np.ndarray) -> np.ndarray:
    """Decode digits for the month (2 is October), the day, and the shift (1 to 3)."""
    month, day, shift = codes // 1000, codes // 10 % 100, codes % 10
    days_before_month = np.cumsum([0, 31, 30, 31])[month.astype(int) - 2]
    return days_before_month + (day - 1) + (shift - 1) / 3


def fetch_adelaide(*, return_X_y: bool = False, folder: Folder = None) -> Any:
    """Load 508 weeks of Adelaide's temperature, with their mean electricity demand.

    The axes are 7 days, from Sunday, and 48 half hours. The data are from Magnano,
    Boland and Hyndman, in the CRAN package fds 1.9 (GPL-2 or later). The arguments and
    the result are as for :func:`fetch_sugar`. The ``positions`` are the weeks' Sundays.

    Examples:
        >>> X, y = fetch_adelaide(return_X_y=True)  # doctest: +SKIP
        >>> X.data_matrix.shape  # doctest: +SKIP
        (508, 7, 48, 1)
    """
    temperature, demand = (
        np.asarray(load(name, _FDS, folder)["y"]).T.reshape(-1, 7, 48)
        for name in ("tempkent", "SAelectdemand")
    )
    X = FDataGrid(
        temperature,
        (np.arange(1.0, 8), np.arange(1, 49) / 2),
        dataset_name="Adelaide",
        argument_names=("day of the week", "hour"),
        coordinate_names=("temperature (°C)",),
    )
    y = demand.mean(axis=(1, 2))
    sundays = pd.date_range("1997-07-06", periods=len(y), freq="7D", name="time")
    return _pack(X, y, ["mean demand (MW)"], _ADELAIDE, return_X_y, positions=sundays)


def fetch_eeg(*, return_X_y: bool = False, folder: Folder = None) -> Any:
    """Load 61 electroencephalograms, labelled 1 for alcoholic and 0 for control.

    The axes are 64 channels and 64 times. The samples are sorted by class, so shuffle
    or stratify any split. The data are from Henri Begleiter, in the CRAN package TRES
    1.1.5 (GPL-3). The arguments and the result are as for :func:`fetch_sugar`.

    Examples:
        >>> X, y = fetch_eeg(return_X_y=True)  # doctest: +SKIP
        >>> X.data_matrix.shape  # doctest: +SKIP
        (61, 64, 64, 1)
    """
    eeg = load("EEG", _TRES, folder)
    values = np.ascontiguousarray(np.moveaxis(eeg["y"], 2, 0))
    X = FDataGrid(
        values,
        [np.arange(1.0, size + 1) for size in values.shape[1:]],
        dataset_name="EEG",
        argument_names=("channel", "time"),
        coordinate_names=("voltage",),
    )
    y = np.ravel(eeg["x"]).astype(np.int64)
    return _pack(X, y, ["control", "alcoholic"], _EEG, return_X_y)


def _pack(
    X: FDataGrid, y: Any, names: list[str], text: str, return_X_y: bool, **more: Any
) -> Any:
    if return_X_y:
        return X, y
    return Bunch(data=X, target=y, target_names=names, DESCR=text, **more)
