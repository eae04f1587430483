"""Find the data of an R package in a folder, or else download them once."""

import os
import tarfile
from abc import ABC, abstractmethod
from dataclasses import dataclass
from http.client import HTTPException
from pathlib import Path
from typing import Any

import numpy as np
import rdata

_VARIABLE = "SKFDA_FBLR_DATA"
_DOWNLOAD_ERRORS = (OSError, ValueError, EOFError, HTTPException, tarfile.TarError)
# R classes that rdata would warn of. The first are read as what they are stored as.
_PLAIN_CLASSES = ("Date", "POSIXct", "interval", "sfts", "vctrs_list_of")
_TABLE_CLASSES = ("tbl_df", "tbl_ts")

Folder = str | os.PathLike[str] | None


@dataclass(frozen=True)
class Package(ABC):
    """An R package that holds data sets."""

    name: str

    @abstractmethod
    def download(self, name: str, file: str) -> Any:
        """Return one R object from the package's home."""

    def load(self, name: str, folder: Folder, file: str | None = None) -> Any:
        """Return one R object, from a local folder if it is there, or else downloaded.

        ``file`` is the stem of the ``.rda`` file, where that is not the object's name.
        """
        root, file = _root(folder), file or name
        advice = (
            f"copy data/{file}.rda from the source of {self} into a folder, and name "
            f"it in folder= or in the environment variable {_VARIABLE}."
        )
        if root:
            for inner in (Path("cran", self.name), self.name, ""):
                path = Path(root, inner, f"{file}.rda").expanduser()
                if path.is_file():
                    return _read(path, name, f" To replace it, {advice}")
        missing = f"{file}.rda is not in {root}, nor in its {self.name} or cran folder."
        if folder is not None:
            raise FileNotFoundError(
                f"{missing} Leave folder out to download, or {advice}"
            )
        try:
            return self.download(name, file)
        except ImportError as error:
            raise OSError(
                f"scikit-fda's downloader cannot be imported ({error}). Run 'pip "
                f"install setuptools' if it lacks distutils, or {advice}"
            ) from error
        except _DOWNLOAD_ERRORS as error:
            raise OSError(
                f"Could not download {self} ({error}). "
                f"{missing + ' ' if root else ''}Connect to the network, try later, or "
                f"{advice}"
            ) from error

    def unexpected(self, what: str) -> OSError:
        """Return the error for files that can be read, but hold other data."""
        return OSError(f"The files do not hold {what}. Replace them from {self}.")


@dataclass(frozen=True)
class CranPackage(Package):
    """One version of a package on CRAN."""

    version: str

    def __str__(self) -> str:
        return f"the CRAN package {self.name} {self.version}"

    def download(self, name: str, file: str) -> Any:
        """Return one R object. A package that is already cached needs no network."""
        # Imported late: they are slow, and from Python 3.12 they need setuptools.
        from skdatasets.repositories.base import DatasetNotFoundError
        from skdatasets.repositories.cran import CRAN_URL
        from skfda.datasets import fetch_cran

        # A version moves to the archive when the next comes out. Left to try both
        # places, fetch_cran would report only the second failure.
        errors: list[Exception] = []
        for place in ("", f"Archive/{self.name}/"):
            url = f"{CRAN_URL}/src/contrib/{place}{self.name}_{self.version}.tar.gz"
            try:
                return fetch_cran(
                    file, self.name, package_url=url, converter=_converter()
                )[name]
            except _DOWNLOAD_ERRORS as error:
                errors.append(error)
        raise min(errors, key=lambda error: isinstance(error, DatasetNotFoundError))


@dataclass(frozen=True)
class GitHubPackage(Package):
    """One commit of an R package on GitHub."""

    owner: str
    commit: str

    def __str__(self) -> str:
        return f"the R package {self.owner}/{self.name} on GitHub"

    def download(self, name: str, file: str) -> Any:
        """Return one R object. A file that is already cached needs no network."""
        from skdatasets.repositories.base import fetch_file

        place = f"{self.owner}/{self.name}/{self.commit}/data/{file}.rda"
        path = fetch_file(
            f"{self.name}_{self.commit}",
            f"https://raw.githubusercontent.com/{place}",
            subfolder="github",
        )
        try:
            return _read(path, name)
        except OSError:
            # A download that broke off must not stay in the cache.
            path.unlink()
            raise


def load_prepared(
    name: str, shapes: dict[str, tuple[int, ...]], folder: Folder
) -> dict[str, np.ndarray] | None:
    """Return the arrays of ``<name>.npz``, or ``None`` if the folder has no such file.

    Args:
        name: The data set.
        shapes: The arrays that the file must hold, and their shapes.
        folder: Where to look, in place of the folder that the environment names.
    """
    root = _root(folder)
    if not root or not (path := Path(root, f"{name}.npz").expanduser()).is_file():
        return None
    try:
        with np.load(path) as stored:
            return {key: stored[key].reshape(shape) for key, shape in shapes.items()}
    # The archive, its compression and each array raise different errors.
    except Exception as error:
        raise OSError(
            f"{path} does not hold the arrays {shapes} ({error!r}). Replace it, or "
            "remove it to use the original files."
        ) from error


def _root(folder: Folder) -> Folder:
    """Return the folder given, or else the one that the environment names."""
    return os.environ.get(_VARIABLE) if folder is None else folder


def _converter() -> Any:
    """Return a converter from R that knows the classes in these packages."""
    known = rdata.conversion.DEFAULT_CLASS_MAP
    return rdata.conversion.SimpleConverter(
        {
            **known,
            **dict.fromkeys(_PLAIN_CLASSES, lambda value, attributes: value),
            **dict.fromkeys(_TABLE_CLASSES, known["data.frame"]),
            "Tensor": lambda tensor, attributes: tensor.data,
        },
        default_encoding="ascii",
    )


def _read(path: Path, name: str, advice: str = "") -> Any:
    """Return one object of an ``.rda`` file; ``advice`` ends the error if it fails."""
    try:
        return _converter().convert(rdata.parser.parse_file(path))[name]
    # Each compression format and each stage of the parser raises different errors.
    except Exception as error:
        raise OSError(
            f"{path} does not hold the R object {name} ({error!r}).{advice}"
        ) from error
