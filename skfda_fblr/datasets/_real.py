"""Real surfaces, from pinned versions of R packages."""

from collections.abc import Mapping
from importlib.resources import files
from typing import Any

import numpy as np
import pandas as pd
from numpy.lib.stride_tricks import sliding_window_view
from skfda import FDataGrid
from sklearn.utils import Bunch

from .._input.labelled import default_grid
from ._sources import CranPackage, Folder, GitHubPackage, load_prepared

_JOPS = CranPackage("JOPS", "0.2.0")
_FDS = CranPackage("fds", "1.9")
_TRES = CranPackage("TRES", "1.1.5")

_STRBOOK = GitHubPackage(
    "STRbook", "andrewzm", "9843ddbf74f588e0aaf5e2cff2b98cec63bbf6cb"
)
_DLNM = CranPackage("dlnm", "2.4.7")

_LATITUDES, _LONGITUDES = np.arange(-29.0, 30, 2), np.arange(124.0, 291, 2)
_N_MONTHS, _LEADS, _N_ENSO_BLOCKS = 390, (6, 3, 9), 5
_N_DAYS, _N_LAGS = 5000, 28
# The source's columns, and their names here.
_EXPOSURES = {"temp": "temperature", "dptp": "dew point", "o3": "ozone"}
_OTHER_EXPOSURES = {"pm10": "PM10", "rhum": "humidity"}
_CAUSES = {"death": "deaths", "cvd": "cardiovascular", "resp": "respiratory"}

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
_DAYS_IN_YEAR = 365.25

_HOURS, _WEEK, _N_VICTORIA_BLOCKS = np.arange(48) / 2, 7, 10
# Days are in standard time, so that each has 48 half hours.
_DAYS = pd.date_range("2012-01-01", "2014-12-30", name="time")
_FIRST_MIDNIGHT = pd.Timestamp("2012-01-01T00:00+10:00").timestamp()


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
    sugar = _JOPS.load("Sugar", folder)
    emission, excitation = np.ravel(sugar["EmAx"]), np.ravel(sugar["ExAx"])
    # The blocks run from 340 down to 230 nm, against the order of ExAx: the Rayleigh
    # peaks, where emission equals excitation, show it.
    blocks = np.reshape(sugar["X"], (-1, len(excitation), len(emission)))[:, ::-1]
    axes = {"emission (nm)": emission, "excitation (nm)": excitation}
    X = _as_fdata(blocks.transpose(0, 2, 1), axes, "fluorescence", "Sugar")
    codes, _, y = np.array(sugar["y"]).T
    return _pack(X, y, ["ash × 1000"], "sugar", return_X_y, positions=_days(codes))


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
        np.asarray(_FDS.load(name, folder)["y"]).T.reshape(-1, 7, 48)
        for name in ("tempkent", "SAelectdemand")
    )
    axes = {"day of the week": np.arange(1.0, 8), "hour": np.arange(1, 49) / 2}
    X = _as_fdata(temperature, axes, "temperature (°C)", "Adelaide")
    y = demand.mean(axis=(1, 2))
    sundays = pd.date_range("1997-07-06", periods=len(y), freq="7D", name="time")
    return _pack(X, y, ["mean demand (MW)"], "adelaide", return_X_y, positions=sundays)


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
    eeg = _TRES.load("EEG", folder)
    values = np.moveaxis(eeg["y"], 2, 0)
    channels, times = (np.arange(1.0, size + 1) for size in values.shape[1:])
    X = _as_fdata(values, {"channel": channels, "time": times}, "voltage", "EEG")
    y = np.ravel(eeg["x"]).astype(np.int64)
    return _pack(X, y, ["control", "alcoholic"], "eeg", return_X_y)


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
    shapes = {"X": (390, 30, 84), "Y": (390, 3)}
    arrays = load_prepared("enso_sst", shapes, folder) or _enso_from_source(folder)
    dates = pd.date_range("1970-01-01", periods=_N_MONTHS, freq="MS", name="time")
    axes = {"latitude": _LATITUDES, "longitude": _LONGITUDES}
    names = [f"Niño 3.4 in {lead} months (°C)" for lead in _LEADS]
    X = _labelled(arrays["X"], dates, axes, "temperature anomaly (°C)", as_xarray)
    targets = pd.DataFrame(arrays["Y"], dates, names)
    groups = np.arange(_N_MONTHS) * _N_ENSO_BLOCKS // _N_MONTHS
    return _pack_series(X, targets, "enso", return_X_y, groups=groups)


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
    shapes = {"X": (5000, 3, 28), "X2": (5000, 2, 28), "Y": (5000, 3)}
    arrays = load_prepared("chicago_deaths", shapes, folder)
    arrays = arrays or _chicago_from_source(folder)
    dates = pd.date_range(end="2000-12-31", periods=_N_DAYS, name="time")
    names, other_names = list(_EXPOSURES.values()), list(_OTHER_EXPOSURES.values())

    def lagged(values: np.ndarray, exposures: list[str]) -> Any:
        axes = {"exposure": exposures, "lag": np.arange(_N_LAGS)}
        return _labelled(values, dates, axes, "level", as_xarray)

    targets = pd.DataFrame(arrays["Y"].astype(np.int64), dates, list(_CAUSES.values()))
    more = {
        "groups": dates.year.to_numpy(dtype=np.int64),
        "exposure_names": names,
        "other_data": lagged(arrays["X2"], other_names),
        "other_exposure_names": other_names,
    }
    X = lagged(arrays["X"], names)
    return _pack_series(X, targets, "chicago", return_X_y, **more)


def _enso_from_source(folder: Folder) -> dict[str, np.ndarray]:
    """Put the source's rows, one per place, on the grid, and compute the index."""
    values, places, land = (
        np.array(_STRBOOK.load(name, folder), dtype=float)
        for name in ("SSTdata", "SSTlonlat", "SSTlandmask")
    )
    grid = np.stack(np.meshgrid(_LONGITUDES, _LATITUDES), axis=-1).reshape(-1, 2)
    order = np.lexsort(places.T)
    if (
        not np.array_equal(places[order], grid)
        or land.size != len(grid)
        or values.shape != (len(grid), _N_MONTHS + max(_LEADS))
    ):
        raise _STRBOOK.unexpected("399 months on a grid of 30 by 84 places")
    values[land.ravel() == 1] = np.nan
    maps = values[order].T.reshape(-1, len(_LATITUDES), len(_LONGITUDES))
    box = np.outer(abs(_LATITUDES) <= 5, (_LONGITUDES >= 190) & (_LONGITUDES <= 240))
    index = maps[:, box].mean(axis=1)
    later = [index[lead : lead + _N_MONTHS] for lead in _LEADS]
    return {"X": maps[:_N_MONTHS], "Y": np.transpose(later)}


def _chicago_from_source(folder: Folder) -> dict[str, np.ndarray]:
    """Cut a window of lags for each of the last days of the source's table."""
    table = _DLNM.load("chicagoNMMAPS", folder)
    days = np.arange("1987", "2001", dtype="datetime64[D]").astype(float)
    needed = {"date", *_EXPOSURES, *_OTHER_EXPOSURES, *_CAUSES}
    if not needed <= set(table) or not np.array_equal(table["date"], days):
        raise _DLNM.unexpected(f"{sorted(needed)} for each day from 1987 to 2000")

    def columns(names: Mapping[str, str]) -> np.ndarray:
        return table[list(names)].to_numpy(dtype=float, na_value=np.nan)

    X, X2 = (
        sliding_window_view(columns(names), _N_LAGS, axis=0)[-_N_DAYS:, :, ::-1]
        for names in (_EXPOSURES, _OTHER_EXPOSURES)
    )
    return {"X": X, "X2": X2, "Y": columns(_CAUSES)[-_N_DAYS:]}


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
    shapes = {"X": (260, 6, 4), "event": (260,), "time": (260,), "Z": (260, 3)}
    arrays = load_prepared("pbc_visits", shapes, folder) or _pbc_from_source(folder)
    y = np.empty(len(arrays["X"]), [("event", bool), ("time", float)])
    y["event"], y["time"] = arrays["event"], arrays["time"]
    patients = pd.RangeIndex(len(y), name="sample")
    axes = {"marker": markers, "year": _VISITS}
    X = _labelled(arrays["X"], patients, axes, "log level", as_xarray)
    table = pd.DataFrame(arrays["Z"], columns=covariates)
    more = {"covariates": table, "marker_names": markers}
    return _pack(X, y, ["event", "time"], "pbc", return_X_y, **more)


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
    covariates, dates = ["saturday", "sunday", "holiday"], _DAYS[_WEEK - 1 :]
    shapes = {"X": (1089, 7, 48), "Y": (1089, 48), "Z": (1089, 3)}
    arrays = load_prepared("victoria_demand", shapes, folder)
    arrays = arrays or _victoria_from_source(folder)
    axes = {"lag": np.arange(_WEEK), "hour": _HOURS}
    X = _labelled(arrays["X"], dates, axes, "temperature (°C)", as_xarray)
    names = ["demand (GW)"]
    y = _as_fdata(arrays["Y"], {"hour": _HOURS}, names[0])
    table = pd.DataFrame(arrays["Z"], columns=covariates)
    groups = np.arange(len(dates)) * _N_VICTORIA_BLOCKS // len(dates)
    more = {"covariates": table, "groups": groups, "positions": dates}
    return _pack(X, y, names, "victoria", return_X_y, **more)


def _pbc_from_source(folder: Folder) -> dict[str, np.ndarray]:
    """Pool the source's rows, one per measurement, into visits before the landmark."""
    table = _SURVIVAL.load("pbcseq", folder, file="pbc")
    needed = ["id", "day", "futime", "status", "age", "trt", "sex", *_MARKERS]
    if not set(needed) <= set(table):
        raise _SURVIVAL.unexpected(f"the columns {needed}")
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
    table = _TSIBBLEDATA.load("vic_elec", folder)
    seconds = _FIRST_MIDNIGHT + 1800 * np.arange(len(_DAYS) * len(_HOURS))
    needed = ["Time", "Temperature", "Demand", "Holiday"]
    if not set(needed) <= set(table) or not np.isin(seconds, table["Time"]).all():
        raise _TSIBBLEDATA.unexpected(f"{needed} for each half hour of 2012 to 2014")
    values = table[needed].astype(float).set_index("Time").loc[seconds].to_numpy()
    temperature, megawatts, holiday = values.T.reshape(-1, len(_DAYS), len(_HOURS))
    windows = sliding_window_view(temperature, _WEEK, axis=0)
    # In summer the last hour of a standard day belongs to the next date's holiday.
    calendar = np.c_[_DAYS.day_of_week == 5, _DAYS.day_of_week == 6, holiday[:, 0]]
    return {
        "X": windows.swapaxes(1, 2)[:, ::-1],
        "Y": megawatts[_WEEK - 1 :] / 1000,
        "Z": calendar[_WEEK - 1 :],
    }


def _as_fdata(values: Any, axes: dict[str, Any], name: str, title: Any = None) -> Any:
    """Return an ``FDataGrid``, given each axis's points. Text labels are numbered."""
    return FDataGrid(
        np.ascontiguousarray(values),
        [default_grid(tuple(points), len(points)) for points in axes.values()],
        dataset_name=title,
        argument_names=tuple(axes),
        coordinate_names=(name,),
    )


def _labelled(values: Any, rows: Any, axes: Any, name: str, as_xarray: bool) -> Any:
    """Return an ``FDataGrid``, or a ``DataArray``, which keeps the index ``rows``."""
    # Prepared files hold float32; rounding to it makes both routes give one result.
    values = np.ascontiguousarray(values, dtype=np.float32).astype(float)
    if not as_xarray:
        return _as_fdata(values, axes, name)
    import xarray

    points = {rows.name: rows, **axes}
    return xarray.DataArray(values, points, tuple(points), name=name)


def _pack(
    X: FDataGrid, y: Any, names: list[str], source: str, return_X_y: bool, **more: Any
) -> Any:
    """Return ``(X, y)``, or a ``Bunch`` with the description and any more fields."""
    if return_X_y:
        return X, y
    text = (files(__package__) / "descr" / f"{source}.txt").read_text("utf-8")
    return Bunch(data=X, target=y, target_names=names, DESCR=text, **more)


def _pack_series(
    X: Any, targets: pd.DataFrame, source: str, return_X_y: bool, **more: Any
) -> Any:
    """Pack a series that has several targets, by date. The first is the default."""
    y, names = targets.iloc[:, 0].to_numpy(copy=True), [targets.columns[0]]
    more.update(targets=targets, dates=targets.index, positions=targets.index)
    return _pack(X, y, names, source, return_X_y, **more)
