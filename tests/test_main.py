import os
import re
import subprocess
import sys

import pytest
from matplotlib.image import imread

from skfda_fblr.__main__ import main


def test_prints_the_score_and_saves_the_picture_with_no_display(tmp_path):
    environment = {**os.environ, "MPLBACKEND": "TkAgg", "DISPLAY": ""}
    environment["PYTHONPATH"] = os.pathsep.join(map(os.path.abspath, sys.path))
    printed = subprocess.check_output(
        [sys.executable, "-m", "skfda_fblr"], cwd=tmp_path, env=environment, text=True
    )
    assert 0.9 < float(re.search(r"Held-out.*: (\S+)", printed)[1]) < 1
    red, _, blue, _ = imread(tmp_path / "coefficients.png").T
    left, right = (blue - red > 0.3).reshape(2, -1)
    assert min(left.sum(), right.sum()) > 200


def test_a_place_that_cannot_be_written_is_explained(tmp_path, capsys):
    with pytest.raises(SystemExit):
        main(["--output", str(tmp_path / "absent" / "picture.png")])
    assert "Choose another with --output" in capsys.readouterr().err
