"""Real surfaces whose response is a time to an event, or a curve."""

from typing import Any

import numpy as np
import pandas as pd
from numpy.lib.stride_tricks import sliding_window_view
from skfda import FDataGrid
from sklearn.utils import Bunch

from ._sources import CranPackage, Folder, load, load_prepared, unexpected
from ._surfaces import surfaces

_SURVIVAL = CranPackage("survival", "3.5-3")
_TSIBBLEDATA = CranPackage("tsibbledata", "0.4.1")

# The source's columns, and their names here.
_MARKERS = {
    "bili": "bilirubin",
    "albumin": "albumin",
    "alk.phos": "alkaline phosphatase",
    "ast": "aspartate aminotransferase",
    "platelet": "platelets",
    "protime": "prothrombin time",
}
_VISITS, _LANDMARK = np.array([0, 0.5, 1, 2]), 2.5
_N_PATIENTS, _DAYS_IN_YEAR = 260, 365.25

_HOURS, _N_LAGS, _N_BLOCKS = np.arange(48) / 2, 7, 10
# Days are in standard time, so that each has 48 half hours.
_DAYS = pd.date_range("2012-01-01", "2014-12-30", name="time")
_FIRST_MIDNIGHT = pd.Timestamp("2012-01-01T00:00+10:00").timestamp()

_PBC = """\
The logarithms of 6 blood markers in 260 patients with primary biliary cirrhosis, at
entry to a trial and after 0.5, 1 and 2 years. A measurement counts for the nearest of
these visits, several are averaged before the logarithm, and a missed one is NaN. The
markers are numbered, not placed, so that axis is not smooth.

The patients are those who were still followed at 2.5 years. The target is the time from
then to death, in years, so no marker is measured during it. A liver transplant censors
it. The covariates are the age at entry, treatment with D-penicillamine, and sex.

Source: Murtaugh et al. (1994), as pbcseq in the CRAN package survival 3.5-3 (LGPL-2 or
later). The visits are pooled, and the follow-up is cut, here.
"""
_VICTORIA = """\
Temperature in Melbourne, in °C, in the 48 half hours of each of 1,089 days from 7
January 2012 (lag 0) and of the 6 days before it. The target is the day's curve of
electricity demand in Victoria, in gigawatts. Hours are in standard time all year. The
covariates mark Saturdays, Sundays and public holidays. Neighbouring days are alike, so
hold out whole groups, which are ten blocks of time.

Source: the Australian Energy Market Operator, as vic_elec in the CRAN package
tsibbledata 0.4.1 (GPL-3). The windows are cut here.
"""


def fetch_pbc_visits(
    *, return_X_y: bool = False, as_xarray: bool = False, folder: Folder = None
) -> Any:
    """Load two years of blood markers of 260 liver patients, with their later survival.

    The axes are 6 markers, as logarithms, and 4 visits; 13% of the values are NaN. The
    patients are those who were still followed 2.5 years after they entered a trial on
    primary biliary cirrhosis, and time to death is counted from then. The data are from
    Murtaugh et al. (1994), in the CRAN package survival 3.5-3 (LGPL-2 or later).

    Args:
        return_X_y: Return ``(data, target)`` alone.
        as_xarray: Return the markers as a ``DataArray`` with the dimensions
            ``sample``, ``marker`` and ``year``, not as an ``FDataGrid``.
        folder: As for :func:`fetch_sugar`. A prepared ``pbc_visits.npz`` there is read
            in place of the original. It holds ``X``, ``event``, ``time``, and the
            covariates as ``Z``.

    Returns:
        A ``Bunch`` like that of :func:`fetch_sugar`, or ``(data, target)``. The target
        is a structured array of ``event``, which is true for a death, and ``time``, in
        years. The ``Bunch`` also has ``marker_names``, and ``covariates``, a DataFrame
        of ``age``, ``treated`` and ``female``.

    Raises:
        OSError: If the files are neither found nor can be downloaded.

    Examples:
        >>> X, y = fetch_pbc_visits(return_X_y=True)  # doctest: +SKIP
        >>> X.data_matrix.shape, y.dtype.names  # doctest: +SKIP
        ((260, 6, 4, 1), ('event', 'time'))
    """
    covariates, markers = ["age", "treated", "female"], list(_MARKERS.values())
    shapes = {
        "X": (_N_PATIENTS, len(markers), len(_VISITS)),
        "event": (_N_PATIENTS,),
        "time": (_N_PATIENTS,),
        "Z": (_N_PATIENTS, len(covariates)),
    }
    arrays = load_prepared("pbc_visits", shapes, folder) or _pbc_from_source(folder)
    y = np.empty(len(arrays["X"]), [("event", bool), ("time", float)])
    y["event"], y["time"] = arrays["event"], arrays["time"]
    patients = pd.RangeIndex(len(y), name="sample")
    axes = {"marker": markers, "year": _VISITS}
    X = surfaces(arrays["X"], patients, axes, "log level", as_xarray)
    if return_X_y:
        return X, y
    return Bunch(
        data=X,
        target=y,
        target_names=["event", "time"],
        covariates=pd.DataFrame(arrays["Z"], columns=covariates),
        marker_names=markers,
        DESCR=_PBC,
    )


def fetch_victoria_demand(
    *, return_X_y: bool = False, as_xarray: bool = False, folder: Folder = None
) -> Any:
    """Load 1,089 daily curves of electricity demand, with a week of temperature each.

    The axes are 7 lags, from the day itself to 6 days before, and 48 half hours. The
    demand is that of Victoria, and the temperature Melbourne's. The data are from the
    Australian Energy Market Operator, in the CRAN package tsibbledata 0.4.1 (GPL-3).

    Args:
        return_X_y: Return ``(data, target)`` alone.
        as_xarray: Return the temperatures as a ``DataArray`` with the dimensions
            ``time``, ``lag`` and ``hour``, not as an ``FDataGrid``.
        folder: As for :func:`fetch_sugar`. A prepared ``victoria_demand.npz`` there is
            read in place of the original. It holds ``X``, the curves as ``Y``, and the
            covariates as ``Z``.

    Returns:
        A ``Bunch`` like that of :func:`fetch_sugar`, or ``(data, target)``. The target
        is an ``FDataGrid`` of curves, in gigawatts. The ``Bunch`` also has the dates as
        ``positions``; ``groups``, ten blocks of time to hold out whole; and
        ``covariates``, a DataFrame of ``saturday``, ``sunday`` and ``holiday``.

    Raises:
        OSError: If the files are neither found nor can be downloaded.

    Examples:
        >>> X, y = fetch_victoria_demand(return_X_y=True)  # doctest: +SKIP
        >>> X.data_matrix.shape, y.data_matrix.shape  # doctest: +SKIP
        ((1089, 7, 48, 1), (1089, 48, 1))
    """
    covariates, dates = ["saturday", "sunday", "holiday"], _DAYS[_N_LAGS - 1 :]
    shapes = {
        "X": (len(dates), _N_LAGS, len(_HOURS)),
        "Y": (len(dates), len(_HOURS)),
        "Z": (len(dates), len(covariates)),
    }
    arrays = load_prepared("victoria_demand", shapes, folder)
    arrays = arrays or _victoria_from_source(folder)
    axes = {"lag": np.arange(_N_LAGS), "hour": _HOURS}
    X = surfaces(arrays["X"], dates, axes, "temperature (°C)", as_xarray)
    names = ["demand (GW)"]
    y = FDataGrid(
        arrays["Y"], _HOURS.copy(), argument_names=["hour"], coordinate_names=names
    )
    if return_X_y:
        return X, y
    return Bunch(
        data=X,
        target=y,
        target_names=names,
        covariates=pd.DataFrame(arrays["Z"], columns=covariates),
        groups=np.arange(len(dates)) * _N_BLOCKS // len(dates),
        positions=dates,
        DESCR=_VICTORIA,
    )


def _pbc_from_source(folder: Folder) -> dict[str, np.ndarray]:
    """Pool the source's rows, one per measurement, into visits before the landmark."""
    table = load("pbcseq", _SURVIVAL, folder, file="pbc")
    needed = ["id", "day", "futime", "status", "age", "trt", "sex", *_MARKERS]
    if not set(needed) <= set(table):
        raise unexpected(_SURVIVAL, f"the columns {needed}")
    table = table.assign(sex=table["sex"] == "f")[needed].astype(float)
    table[["day", "futime"]] /= _DAYS_IN_YEAR
    table = table[(table["futime"] > _LANDMARK) & (table["day"] <= _LANDMARK)]
    patients = table.groupby("id").first()
    nearest = abs(table[["day"]].to_numpy() - _VISITS).argmin(axis=1)
    means = table.groupby(["id", nearest])[list(_MARKERS)].mean()
    cells = pd.MultiIndex.from_product([patients.index, range(len(_VISITS))])
    levels = means.reindex(cells).to_numpy().reshape(len(patients), len(_VISITS), -1)
    return {
        "X": np.log(levels).swapaxes(1, 2),
        # The status is 0 for alive, 1 for a transplant and 2 for dead.
        "event": patients["status"].to_numpy() == 2,
        "time": patients["futime"].to_numpy() - _LANDMARK,
        "Z": patients[["age", "trt", "sex"]].to_numpy(),
    }


def _victoria_from_source(folder: Folder) -> dict[str, np.ndarray]:
    """Cut the source's half hours into days, and a window of lags for each day."""
    table = load("vic_elec", _TSIBBLEDATA, folder)
    seconds = _FIRST_MIDNIGHT + 1800 * np.arange(len(_DAYS) * len(_HOURS))
    needed = ["Time", "Temperature", "Demand", "Holiday"]
    if not set(needed) <= set(table) or not np.isin(seconds, table["Time"]).all():
        raise unexpected(_TSIBBLEDATA, f"{needed} for each half hour of 2012 to 2014")
    values = table[needed].astype(float).set_index("Time").loc[seconds].to_numpy()
    temperature, megawatts, holiday = values.T.reshape(-1, len(_DAYS), len(_HOURS))
    windows = sliding_window_view(temperature, _N_LAGS, axis=0)
    # In summer the last hour of a standard day belongs to the next date's holiday.
    calendar = np.c_[_DAYS.day_of_week == 5, _DAYS.day_of_week == 6, holiday[:, 0]]
    return {
        "X": windows.swapaxes(1, 2)[:, ::-1],
        "Y": megawatts[_N_LAGS - 1 :] / 1000,
        "Z": calendar[_N_LAGS - 1 :],
    }
