"""The front page's examples show what their captions say, and the README has them."""

import re
import runpy
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np

ROOT = Path(__file__).parents[1]


def code_of(name):
    """Return a script without its docstring."""
    return (ROOT / "docs" / name).read_text("utf-8").split("\n", 2)[2]


def test_the_readme_has_the_manual_s_code():
    readme = (ROOT / "README.md").read_text("utf-8")
    first, real = re.findall(r"```python\n(.*?)```", readme, re.DOTALL)
    assert (first, real) == (code_of("first_lines.py"), code_of("front_page.py"))


def test_the_first_lines_find_both_curves():
    names = runpy.run_path(ROOT / "docs" / "first_lines.py")
    for factor, grid, turns in ("alpha", "s", 1), ("beta", "t", 2):
        points = names[grid]
        estimate, truth = names[factor](points).ravel(), np.sin(turns * np.pi * points)
        assert np.corrcoef(estimate, truth)[0, 1] > 0.98


def test_the_same_afternoon_drives_peak_demand(data_folder, monkeypatch, tmp_path):
    monkeypatch.setenv("SKFDA_FBLR_DATA", str(data_folder.resolve()))
    monkeypatch.chdir(tmp_path)
    model = runpy.run_path(ROOT / "docs" / "front_page.py")["model"]
    plt.close("all")
    assert model.terms_["error"].item() < 0.25
    lags, hours = model.grid_points_
    alpha = model.alpha_(lags).ravel()
    assert alpha[0] > 3 * np.abs(alpha[1:]).max()
    assert 11 < hours[model.beta_(hours).argmax()] < 15
