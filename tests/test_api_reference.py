import importlib
import pkgutil
import re
from pathlib import Path

import skfda_fblr


def test_the_reference_lists_exactly_the_public_names():
    page = (Path(__file__).parents[1] / "docs" / "api.rst").read_text(encoding="utf-8")
    listed = {
        part.split()[0]: set(re.findall(r"(?m)^   (\w+)$", part))
        for part in page.split(".. module::")[1:]
    }
    modules = ["skfda_fblr"] + [
        f"skfda_fblr.{each.name}"
        for each in pkgutil.iter_modules(skfda_fblr.__path__)
        if not each.name.startswith("_")
    ]
    assert listed == {m: set(importlib.import_module(m).__all__) for m in modules}
