"""Sphinx settings. The build needs no network."""

import os
import re
from pathlib import Path
from typing import Any

from sphinx.application import Sphinx
from sphinx.util.logging import getLogger
from sphinx_gallery.sorting import ExplicitOrder

import skfda_fblr
from skfda_fblr import datasets

ROOT = Path(__file__).resolve().parents[1]
DATA = Path(os.environ.get("SKFDA_FBLR_DATA") or ROOT.parent / "shared" / "data")
DATA = DATA.resolve()
os.environ["SKFDA_FBLR_DATA"] = str(DATA)

# Examples that are not listed follow these.
EXAMPLE_ORDER = [
    "plot_first_fit.py",
    "plot_sugar.py",
    "plot_enso.py",
    "plot_chicago.py",
    "plot_adelaide.py",
    "plot_groups.py",
    "plot_eeg.py",
    "plot_covariates.py",
    "plot_kernels.py",
    "plot_rkhs_penalty.py",
    "plot_rank.py",
    "plot_ragged_table.py",
    "plot_model_selection.py",
    "plot_rivals.py",
    "plot_volumes.py",
    "plot_larger_than_memory.py",
]
NOT_RUN = """
.. note::
   This example was not run, because its data were not at hand when the manual was
   built. Download it to see its results. To include them here, point
   ``SKFDA_FBLR_DATA`` at the files (see :func:`~skfda_fblr.datasets.fetch_sugar`).
"""


def lacks_data(example: Path) -> bool:
    """Say whether an example calls a fetcher whose files are not in the folder."""
    called = re.findall(r"\b(fetch_\w+)\(", example.read_text(encoding="utf-8"))
    try:
        for name in set(called) & set(datasets.__all__):
            getattr(datasets, name)(folder=DATA)
    except FileNotFoundError:
        return True
    return False


EXAMPLES = sorted((ROOT / "examples").glob("plot_*.py"))
UNEXECUTED = [example.stem for example in EXAMPLES if lacks_data(example)]

project = "skfda_fblr"
release = version = skfda_fblr.__version__
extensions = [
    "sphinx.ext.autodoc",
    "sphinx.ext.autosummary",
    "sphinx.ext.mathjax",
    "sphinx.ext.napoleon",
    "sphinx-mathjax-offline",
    "sphinx_gallery.gen_gallery",
]
templates_path = ["_templates"]
exclude_patterns = ["_build", "_templates"]

toc_object_entries_show_parents = "hide"
autodoc_typehints = "none"
autodoc_member_order = "groupwise"
napoleon_custom_sections = [("Attributes", "params_style")]

sphinx_gallery_conf = {
    "examples_dirs": "../examples",
    "gallery_dirs": "auto_examples",
    "filename_pattern": rf"[\\/](?!({'|'.join(UNEXECUTED)})\.py)plot_[^\\/]*$",
    "within_subsection_order": ExplicitOrder([*EXAMPLE_ORDER, "*"]),
    "backreferences_dir": "generated/backreferences",
    "doc_module": ("skfda_fblr",),
    "remove_config_comments": True,
    "download_all_examples": False,
    "write_computation_times": False,
}

html_theme = "pydata_sphinx_theme"
html_title = project
html_static_path = ["_static"]
html_css_files = ["manual.css"]
html_show_copyright = False
html_show_sourcelink = False
html_theme_options: dict[str, Any] = {"navbar_center": []}
html_sidebars = {"**": ["contents"]}


def note_unexecuted(app: Sphinx, page: str, source: list[str]) -> None:
    """Say so under the title of an example that was not run."""
    if page.removeprefix("auto_examples/") in UNEXECUTED:
        getLogger(__name__).info("%s was not run: its data are not in %s", page, DATA)
        source[0] = re.sub(r"\n=+\n", rf"\g<0>{NOT_RUN}", source[0], count=1)


def widen_examples(app: Sphinx, page: str, source: list[str]) -> None:
    """Give the code and the figures the room of the right-hand sidebar."""
    if page.startswith("auto_examples/plot_"):
        source[0] = f":html_theme.sidebar_secondary.remove:\n\n{source[0]}"


def skip_routing(app: Sphinx, what: str, name: str, *_: Any) -> bool | None:
    """Leave out the methods that scikit-learn generates for metadata routing."""
    return bool(re.fullmatch(r"set_\w+_request|get_metadata_routing", name)) or None


def unlink_foreign(
    app: Sphinx, what: str, name: str, member: Any, options: Any, lines: list[str]
) -> None:
    """Drop the links of inherited docstrings to manuals that are not at hand."""
    if not (getattr(member, "__module__", None) or project).startswith(project):
        link = r":(?:ref|term):`([^`<]+?)(?: ?<[^`]*>)?`"
        lines[:] = [re.sub(link, r"\1", line) for line in lines]


def setup(app: Sphinx) -> None:
    """Connect the hooks above."""
    app.connect("source-read", note_unexecuted)
    app.connect("source-read", widen_examples)
    app.connect("autodoc-skip-member", skip_routing)
    app.connect("autodoc-process-docstring", unlink_foreign)
