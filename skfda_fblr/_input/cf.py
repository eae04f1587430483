"""Missing and packed values, as the CF conventions declare them in attributes.

See sections 2.5.1 and 8.1 of the Climate and Forecast metadata conventions.
"""

import base64
import re
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from .._core.tensor import FloatArray
from .._runtime.caller import warn

_CODES = ("_FillValue", "missing_value")
_LIMITS = ("valid_range", "valid_min", "valid_max")
_PACKING = ("scale_factor", "add_offset")
ATTRIBUTES = (*_CODES, *_LIMITS, *_PACKING, "_Unsigned")

# A range that rules out this share of the readings, and more distinct values than a
# file has flags, was written for other values: arithmetic in xarray keeps attributes.
_MOST_RULED_OUT, _MOST_FLAGS = 0.25, 16


@dataclass(frozen=True)
class Decoder:
    """Takes stored numbers to the values that they stand for, with NaN where missing.

    A value is ``stored * scale + offset``.

    Attributes:
        dtype: The type that the stored numbers are meant to have.
        codes: The stored numbers that mean missing.
        limits: The least and greatest valid value, once unpacked.
    """

    dtype: np.dtype
    codes: FloatArray
    scale: float
    offset: float
    limits: tuple[float, float] = (-np.inf, np.inf)

    def __call__(self, stored: np.ndarray) -> FloatArray:
        """Return a decoded copy."""
        values = np.array(stored, float)
        if self.dtype.kind in "iu":
            ends, span = np.iinfo(self.dtype), 2.0 ** (8 * self.dtype.itemsize)
            values[values < ends.min] += span
            values[values > ends.max] -= span
        values[np.isin(values, self.codes)] = np.nan
        values *= self.scale
        values += self.offset
        values[(values < self.limits[0]) | (values > self.limits[1])] = np.nan
        return values


def decoder_of(array: Any, some: Callable[[], np.ndarray]) -> Decoder | None:
    """Return what decodes an xarray, HDF5 or Zarr array, or ``None`` if nothing need.

    Args:
        array: Its ``attrs`` say what is left to do. xarray's ``encoding`` says what
            has been done, which is never the valid range.
        some: Reads a few of its samples, to check the attributes against them.
    """
    declared = _declared(array)
    if not declared:
        return None
    done, dtype = getattr(array, "encoding", {}), array.dtype
    stored = np.dtype(done.get("dtype", dtype))
    flag = np.ravel({**done, **declared}.get("_Unsigned", "")).astype(str)[0]
    if (stored.kind, flag.lower()) in (("i", "true"), ("u", "false")):
        # netCDF 3 has only signed types, and OPeNDAP only unsigned bytes, for the
        # attributes as for the values.
        meant = np.dtype(f"{'iu'[stored.kind == 'i']}{stored.itemsize}")
        dtype = meant if dtype.kind == stored.kind else dtype
        for key in {*_CODES, *_LIMITS} & set(declared):
            if declared[key].dtype.kind in "iu":
                declared[key] = declared[key].astype(meant)
    codes = [_as_stored(declared[key], dtype) for key in _CODES if key in declared]
    if dtype.kind == "f":
        # A code that has been through single precision is still that code.
        codes += [_as_stored(code, np.dtype("f4")) for code in codes]
    decoder = Decoder(dtype, np.concatenate([[], *codes]), *_packing(declared))
    if declared.keys() & _PACKING and dtype.kind == "f" and "dtype" not in done:
        packed = replace(decoder, scale=1.0, offset=0.0)(some())
        if (packed[np.isfinite(packed)] % 1).any():
            warn(
                "The values were unpacked by the attributes scale_factor and "
                "add_offset, though they were not whole numbers. If they had been "
                "unpacked already, delete those from attrs."
            )
    if declared.keys() & _LIMITS:
        limits = _limits(declared, dtype, done)
        if _describes(limits, decoder(some())):
            return replace(decoder, limits=limits)
    return decoder


def _declared(array: Any) -> dict[str, np.ndarray]:
    """Return the attributes that bear on the values, as arrays."""
    attributes = getattr(array, "attrs", None)
    kind = getattr(getattr(array, "dtype", None), "kind", "O")
    if not isinstance(attributes, Mapping) or kind not in "iuf":
        return {}
    given = {key: attributes[key] for key in ATTRIBUTES if key in attributes}
    if "_ARRAY_DIMENSIONS" in attributes and hasattr(array, "fill_value"):
        # This is where xarray keeps the code in Zarr's format 2.
        given.setdefault("_FillValue", array.fill_value)
    declared = {}
    for key, value in given.items():
        if key == "_Unsigned":
            declared[key] = np.ravel(value)
        elif value is not None and (numbers := _numbers(key, value)) is not None:
            declared[key] = numbers
    return declared


def _numbers(key: str, value: Any) -> np.ndarray | None:
    numbers = np.ravel(value)
    if numbers.dtype.kind not in "iuf":
        with suppress(ValueError):
            numbers = _from_text(" ".join(numbers.astype(str)))
    size = len(numbers) if key in _CODES else 1 + (key == "valid_range")
    if numbers.dtype.kind in "iuf" and len(numbers) == size:
        return numbers
    warn(
        f"The attribute {key}={value!r} was ignored, since it should be {size} "
        "number(s). Correct it, or delete it from attrs."
    )
    return None


def _from_text(text: str) -> np.ndarray:
    if re.fullmatch(r"[\w+/]{11}=", text):
        # This is how xarray writes a float's code in Zarr's format 3.
        return np.frombuffer(base64.b64decode(text), "<f8")
    words = re.findall(r"[^\s,\[\]()]+", text)
    return np.array([int(w) if w.lstrip("-").isdigit() else float(w) for w in words])


def _packing(attributes: Mapping[str, Any]) -> tuple[float, float]:
    scale, offset = attributes.get("scale_factor", 1), attributes.get("add_offset", 0)
    return float(np.ravel(scale)[0]), float(np.ravel(offset)[0])


def _as_stored(numbers: np.ndarray, dtype: np.dtype) -> FloatArray:
    """Return an attribute's numbers as an array of this type would hold them."""
    with np.errstate(over="ignore"):
        return numbers.astype(dtype if dtype.kind == "f" else float).astype(float)


def _limits(
    declared: Mapping[str, np.ndarray], dtype: np.dtype, done: Mapping[str, Any]
) -> tuple[float, float]:
    """Return the valid range in unpacked units, widened by the rounding of storage."""
    packing = {**done, **declared}
    scale, offset = _packing(packing)
    is_packed = any(key in packing for key in _PACKING)
    was_unpacked = is_packed and not any(key in declared for key in _PACKING)
    stored = np.dtype(done.get("dtype", "i8")) if was_unpacked else dtype
    given = [declared.get("valid_min"), declared.get("valid_max")]
    if "valid_range" in declared:
        given = list(declared["valid_range"].reshape(2, 1))

    limits = [-np.inf, np.inf]
    for side, number in enumerate(given):
        if number is None:
            continue
        if not is_packed:
            limits[side] = _as_stored(number, dtype)[0]
            continue
        # Against the conventions, some files give floats for packed integers, and
        # mean the unpacked values.
        if number.dtype.kind == "f" and stored.kind != "f":
            limit = float(number[0])
        else:
            limit = _as_stored(number, stored)[0] * scale + offset
            side = side if scale > 0 else 1 - side
        rounding = abs(scale) / 2
        if stored.kind == "f":
            rounding = 2 * float(np.finfo(dtype).eps) * (abs(limit) + abs(offset))
        limits[side] = limit + (rounding if side else -rounding)
    return limits[0], limits[1]


def _describes(limits: tuple[float, float], values: FloatArray) -> bool:
    """Say whether a valid range can be that of these values, and warn of any doubt.

    A flag stands alone, or far off. Ordinary values go on past a limit: several of
    them, by less than the standard deviation of the valid ones.
    """
    known = values[~np.isnan(values)]
    beyond = known - known.clip(*limits)
    steps, valid = np.unique(beyond[beyond != 0]), known[beyond == 0]
    share = 1 - len(valid) / max(len(known), 1)
    is_stale = len(steps) > _MOST_FLAGS and share > _MOST_RULED_OUT
    near = steps[np.abs(steps) < (valid.std() if len(valid) else np.inf)]
    if is_stale or max(np.sum(near < 0), np.sum(near > 0)) > 1:
        verdict = "was ignored" if is_stale else "hides values that look ordinary"
        warn(
            f"The valid range in the attributes, {limits[0]:.6g} to {limits[1]:.6g}, "
            f"{verdict}: {share:.1%} of the values lie outside it. "
            "xarray keeps it through arithmetic and astype. Delete valid_range, "
            "valid_min and valid_max from attrs; if it holds, first put NaN outside it."
        )
    return not is_stale
