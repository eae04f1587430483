import io
import shutil
import sys
import tarfile
from urllib.error import HTTPError, URLError

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from skfda_fblr.datasets import fetch_adelaide, fetch_eeg, fetch_sugar

URLOPEN = "skdatasets.repositories.base.urlopen"


@pytest.fixture
def cran(data_folder):
    if not (data_folder / "cran").is_dir():
        pytest.skip("the data folder has no cran folder")
    return data_folder / "cran"


def offline(url):
    raise URLError("no route")


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    ("fetch", "name", "credit"),
    [
        (fetch_sugar, "sugar", "Bro"),
        (fetch_adelaide, "adelaide", "Hyndman"),
        (fetch_eeg, "eeg", "Begleiter"),
    ],
)
def test_equals_the_reference_arrays(fetch, name, credit, cran, real_data):
    bunch, expected = fetch(folder=cran.parent), real_data(name)
    assert_array_equal(bunch.data.data_matrix[..., 0], expected["X"])
    assert_allclose(bunch.target, expected["y"], rtol=1e-14)
    assert bunch.target.shape == expected["y"].shape
    assert bunch.target.dtype == expected["y"].dtype
    for grid, key in zip(bunch.data.grid_points, "st", strict=True):
        assert_array_equal(grid, expected[key])
    assert credit in bunch.DESCR


def test_sugar_has_its_shifts_as_positions(cran):
    days = fetch_sugar(folder=cran).positions
    # From the night of 2 October to the morning of 4 January, with eight gaps.
    assert_allclose(days[[0, -1]], [1 + 2 / 3, 31 + 30 + 31 + 3])
    shifts, counts = np.unique(np.round(3 * np.diff(days)), return_counts=True)
    assert dict(zip(shifts, counts, strict=True)) == {1: 259, 2: 7, 7: 1}


def test_adelaide_has_its_sundays_as_positions(cran):
    adelaide = fetch_adelaide(folder=cran)
    assert set(adelaide.positions.day_name()) == {"Sunday"}
    # The source ends on Saturday, 31 March 2007.
    assert str(adelaide.positions[-1].date()) == "2007-03-25"
    warmth = adelaide.data.data_matrix.mean(axis=(1, 2, 3))
    month = adelaide.positions.month
    assert warmth[month == 1].min() > warmth[month == 7].max()


def test_every_layout_by_argument_and_by_variable(cran, tmp_path, monkeypatch):
    shutil.copy(cran / "TRES" / "EEG.rda", tmp_path)
    expected = fetch_eeg(folder=cran.parent)
    for folder in cran, tmp_path:
        X, y = fetch_eeg(return_X_y=True, folder=str(folder))
        monkeypatch.setenv("SKFDA_FBLR_DATA", str(folder))
        assert X.equals(expected.data)
        assert fetch_eeg().data.equals(X)
        assert_array_equal(y, expected.target)


@pytest.mark.filterwarnings("ignore::DeprecationWarning")
def test_downloads_the_pinned_version_once(cran, monkeypatch):
    asked = []

    def serve(url):
        asked.append(url.rsplit("/", 1)[1])
        response = io.BytesIO()
        with tarfile.open(fileobj=response, mode="w:gz", compresslevel=0) as package:
            package.add(cran / "TRES" / "EEG.rda", "TRES/data/EEG.rda")
        response.length = response.tell()
        response.seek(0)
        return response

    monkeypatch.setattr(URLOPEN, serve)
    first = fetch_eeg()
    monkeypatch.setattr(URLOPEN, offline)
    assert fetch_eeg().data.equals(first.data)
    assert first.data.equals(fetch_eeg(folder=cran).data)
    assert asked == ["TRES_1.1.5.tar.gz"]


@pytest.mark.parametrize("fetch", [fetch_sugar, fetch_adelaide, fetch_eeg])
def test_no_network_and_no_files_says_what_to_do(fetch, monkeypatch, tmp_path):
    monkeypatch.setattr(URLOPEN, offline)
    with pytest.raises(OSError, match=r"no route.*Connect.*\.rda.*SKFDA_FBLR_DATA"):
        fetch()
    monkeypatch.setenv("SKFDA_FBLR_DATA", str(tmp_path))
    with pytest.raises(OSError, match=r"no route.*\.rda is not in"):
        fetch()


@pytest.mark.parametrize(
    ("codes", "cause"),
    [((503, 404), "503"), ((404, 403), "403"), ((404, 404), "not found")],
)
def test_a_failed_download_gives_its_real_cause(codes, cause, monkeypatch):
    def refuse(url):
        raise HTTPError(url, codes["Archive" in url], "refused", None, None)

    monkeypatch.setattr(URLOPEN, refuse)
    with pytest.raises(OSError, match=cause) as caught:
        fetch_eeg()
    assert ("not found" in str(caught.value)) == (cause == "not found")
    assert cause in str(caught.value.__cause__)


def test_a_downloader_that_cannot_be_imported_is_explained(monkeypatch):
    monkeypatch.setitem(sys.modules, "skfda.datasets", None)
    with pytest.raises(OSError, match="pip install setuptools"):
        fetch_eeg()


def test_a_given_folder_never_downloads(tmp_path):
    with pytest.raises(FileNotFoundError, match=r"Sugar\.rda is not in"):
        fetch_sugar(folder=tmp_path)


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_a_damaged_file_is_named(tmp_path):
    (tmp_path / "EEG.rda").write_text("<html>Not found</html>")
    with pytest.raises(OSError, match=r"EEG\.rda does not hold the R object EEG"):
        fetch_eeg(folder=tmp_path)
