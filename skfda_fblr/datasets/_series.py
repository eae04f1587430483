"""Real surfaces cut from time series: a climate field, and lagged exposures."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from numpy.lib.stride_tricks import sliding_window_view
from sklearn.utils import Bunch

from ._sources import (
    CranPackage,
    Folder,
    GitHubPackage,
    load,
    load_prepared,
    unexpected,
)
from ._surfaces import surfaces

_STRBOOK = GitHubPackage(
    "andrewzm", "STRbook", "9843ddbf74f588e0aaf5e2cff2b98cec63bbf6cb"
)
_DLNM = CranPackage("dlnm", "2.4.7")

_LATITUDES, _LONGITUDES = np.arange(-29.0, 30, 2), np.arange(124.0, 291, 2)
_N_MONTHS, _LEADS, _N_BLOCKS = 390, (6, 3, 9), 5
_N_DAYS, _N_LAGS = 5000, 28
# The source's columns, and their names here.
_EXPOSURES = {"temp": "temperature", "dptp": "dew point", "o3": "ozone"}
_OTHER_EXPOSURES = {"pm10": "PM10", "rhum": "humidity"}
_CAUSES = {"death": "deaths", "cvd": "cardiovascular", "resp": "respiratory"}

_ENSO = """\
Anomalies of the tropical Pacific's surface temperature, in °C, in 390 months from
January 1970, at 30 latitudes and 84 longitudes (degrees east). Land is NaN. The target
is the Niño 3.4 index six months later: the mean anomaly from 5°S to 5°N and from 190°E
to 240°E. Neighbouring months are alike, so hold out whole groups, which are five blocks
of 78 months.

Source: SSTdata, SSTlonlat and SSTlandmask in Andrew Zammit-Mangion's R package STRbook
(GPL). The targets and groups are computed here.
"""
_CHICAGO = """\
Temperature (°C), dew point (°F) and ozone in Chicago, on each of 5,000 days up to the
end of 2000 (lag 0) and on the 27 days before it. The target is the day's count of
deaths, accidents excluded. The exposures are numbered, not placed, and differ in their
units, so that axis is not smooth. The groups are the years.

Source: the National Morbidity, Mortality and Air Pollution Study, as chicagoNMMAPS in
the CRAN package dlnm 2.4.7 (GPL-2 or later). The windows are cut here.
"""


def fetch_enso_sst(
    *, return_X_y: bool = False, as_xarray: bool = False, folder: Folder = None
) -> Any:
    """Load 390 monthly maps of the Pacific's temperature, with El Niño six months on.

    A map holds the anomaly of the sea's surface temperature at 30 latitudes and 84
    longitudes, with NaN on land. The target is the Niño 3.4 index, which is the mean
    anomaly from 5°S to 5°N and from 190°E to 240°E. The maps are from the R package
    STRbook (GPL), at https://github.com/andrewzm/STRbook.

    Args:
        return_X_y: Return ``(data, target)`` alone.
        as_xarray: Return the maps as a ``DataArray`` with the dimensions ``time``,
            ``latitude`` and ``longitude``, not as an ``FDataGrid``.
        folder: As for :func:`fetch_sugar`. A prepared ``enso_sst.npz`` there is read
            in place of the originals. It holds the maps as ``X`` and the three targets
            as ``Y``.

    Returns:
        A ``Bunch`` like that of :func:`fetch_sugar`, or ``(data, target)``. The
        ``Bunch`` also has the maps' ``dates``, which are its ``positions``;
        ``groups``, five blocks of time to hold out whole; and ``targets``, a DataFrame
        of the index 6, 3 and 9 months on.

    Raises:
        OSError: If the files are neither found nor can be downloaded.

    Examples:
        >>> enso = fetch_enso_sst(as_xarray=True)  # doctest: +SKIP
        >>> enso.data.shape  # doctest: +SKIP
        (390, 30, 84)
    """
    shapes = {
        "X": (_N_MONTHS, len(_LATITUDES), len(_LONGITUDES)),
        "Y": (_N_MONTHS, len(_LEADS)),
    }
    arrays = load_prepared("enso_sst", shapes, folder) or _enso_from_source(folder)
    dates = pd.date_range("1970-01-01", periods=_N_MONTHS, freq="MS", name="time")
    axes = {"latitude": _LATITUDES, "longitude": _LONGITUDES}
    names = [f"Niño 3.4 in {lead} months (°C)" for lead in _LEADS]
    bunch = _bunch(
        surfaces(arrays["X"], dates, axes, "temperature anomaly (°C)", as_xarray),
        pd.DataFrame(arrays["Y"], dates, names),
        np.arange(_N_MONTHS) * _N_BLOCKS // _N_MONTHS,
        _ENSO,
    )
    return (bunch.data, bunch.target) if return_X_y else bunch


def fetch_chicago_deaths(
    *, return_X_y: bool = False, as_xarray: bool = False, folder: Folder = None
) -> Any:
    """Load 5,000 daily counts of deaths in Chicago, with four weeks of weather before.

    The axes are 3 exposures (temperature, dew point and ozone) and 28 lags, from the
    day itself to 27 days before. The data are from the National Morbidity, Mortality
    and Air Pollution Study, in the CRAN package dlnm 2.4.7 (GPL-2 or later).

    Args:
        return_X_y: Return ``(data, target)`` alone.
        as_xarray: Return the exposures as a ``DataArray`` with the dimensions
            ``time``, ``exposure`` and ``lag``, not as an ``FDataGrid``.
        folder: As for :func:`fetch_sugar`. A prepared ``chicago_deaths.npz`` there is
            read in place of the original. It holds ``data`` as ``X``, ``other_data``
            as ``X2`` and the three counts as ``Y``.

    Returns:
        A ``Bunch`` like that of :func:`fetch_sugar`, or ``(data, target)``. The
        ``Bunch`` also has the ``dates``, which are its ``positions``; ``groups``, the
        years; ``targets``, a DataFrame of all, cardiovascular and respiratory deaths;
        ``exposure_names``; and ``other_data`` with ``other_exposure_names``, for
        particulate matter (PM10) and relative humidity, which have gaps.

    Raises:
        OSError: If the files are neither found nor can be downloaded.

    Examples:
        >>> X, y = fetch_chicago_deaths(return_X_y=True)  # doctest: +SKIP
        >>> X.data_matrix.shape  # doctest: +SKIP
        (5000, 3, 28, 1)
    """
    shapes = {
        "X": (_N_DAYS, len(_EXPOSURES), _N_LAGS),
        "X2": (_N_DAYS, len(_OTHER_EXPOSURES), _N_LAGS),
        "Y": (_N_DAYS, len(_CAUSES)),
    }
    arrays = load_prepared("chicago_deaths", shapes, folder)
    arrays = arrays or _chicago_from_source(folder)
    dates = pd.date_range(end="2000-12-31", periods=_N_DAYS, name="time")
    names, other_names = list(_EXPOSURES.values()), list(_OTHER_EXPOSURES.values())

    def lagged(values: np.ndarray, exposures: list[str]) -> Any:
        axes = {"exposure": exposures, "lag": np.arange(_N_LAGS)}
        return surfaces(values, dates, axes, "level", as_xarray)

    bunch = _bunch(
        lagged(arrays["X"], names),
        pd.DataFrame(arrays["Y"].astype(np.int64), dates, list(_CAUSES.values())),
        dates.year.to_numpy(dtype=np.int64),
        _CHICAGO,
    )
    bunch.update(
        exposure_names=names,
        other_data=lagged(arrays["X2"], other_names),
        other_exposure_names=other_names,
    )
    return (bunch.data, bunch.target) if return_X_y else bunch


def _enso_from_source(folder: Folder) -> dict[str, np.ndarray]:
    """Put the source's rows, one per place, on the grid, and compute the index."""
    values, places, land = (
        np.array(load(name, _STRBOOK, folder), dtype=float)
        for name in ("SSTdata", "SSTlonlat", "SSTlandmask")
    )
    grid = np.stack(np.meshgrid(_LONGITUDES, _LATITUDES), axis=-1).reshape(-1, 2)
    order = np.lexsort(places.T)
    if (
        not np.array_equal(places[order], grid)
        or land.size != len(grid)
        or values.shape != (len(grid), _N_MONTHS + max(_LEADS))
    ):
        raise unexpected(_STRBOOK, "399 months on a grid of 30 by 84 places")
    values[land.ravel() == 1] = np.nan
    maps = values[order].T.reshape(-1, len(_LATITUDES), len(_LONGITUDES))
    box = np.outer(abs(_LATITUDES) <= 5, (_LONGITUDES >= 190) & (_LONGITUDES <= 240))
    index = maps[:, box].mean(axis=1)
    later = [index[lead : lead + _N_MONTHS] for lead in _LEADS]
    return {"X": maps[:_N_MONTHS], "Y": np.transpose(later)}


def _chicago_from_source(folder: Folder) -> dict[str, np.ndarray]:
    """Cut a window of lags for each of the last days of the source's table."""
    table = load("chicagoNMMAPS", _DLNM, folder)
    days = np.arange("1987", "2001", dtype="datetime64[D]").astype(float)
    needed = {"date", *_EXPOSURES, *_OTHER_EXPOSURES, *_CAUSES}
    if not needed <= set(table) or not np.array_equal(table["date"], days):
        raise unexpected(_DLNM, f"{sorted(needed)} for each day from 1987 to 2000")

    def columns(names: Mapping[str, str]) -> np.ndarray:
        return table[list(names)].to_numpy(dtype=float, na_value=np.nan)

    X, X2 = (
        sliding_window_view(columns(names), _N_LAGS, axis=0)[-_N_DAYS:, :, ::-1]
        for names in (_EXPOSURES, _OTHER_EXPOSURES)
    )
    return {"X": X, "X2": X2, "Y": columns(_CAUSES)[-_N_DAYS:]}


def _bunch(data: Any, targets: pd.DataFrame, groups: np.ndarray, text: str) -> Bunch:
    return Bunch(
        data=data,
        target=targets.iloc[:, 0].to_numpy(copy=True),
        target_names=[targets.columns[0]],
        targets=targets,
        groups=groups,
        dates=targets.index,
        positions=targets.index,
        DESCR=text,
    )
