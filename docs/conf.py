"""Sphinx settings. The build needs no network."""

import inspect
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
    "plot_victoria.py",
    "plot_groups.py",
    "plot_known_time.py",
    "plot_eeg.py",
    "plot_pbc.py",
    "plot_covariates.py",
    "plot_kernels.py",
    "plot_rkhs_penalty.py",
    "plot_rank.py",
    "plot_ragged_table.py",
    "plot_registration.py",
    "plot_model_selection.py",
    "plot_baselines.py",
    "plot_volumes.py",
    "plot_larger_than_memory.py",
]
NOT_RUN = """
.. note::
   This example was not run, because its data were not at hand when the manual was
   built. Download it to see its results. To include them here, point
   ``SKFDA_FBLR_DATA`` at the files (see :func:`~skfda_fblr.datasets.fetch_sugar`).
"""

# What a parameter takes, where its annotation is Any; by name, or by owner and name.
TYPES = {
    name: text
    for text, names in {
        "array-like": "y sample_weight groups positions offset grid sites weights",
        "array": "null_distribution",
        "FData, array, DataArray or DataFrame": "X",
        "FData, array or DataArray": "separability_test.X",
        "FDataGrid or array": "make_sparse.X",
        "str, Series or dict": "surfaces_from_frame.y",
        "label": "predictor class_label column",
        "label or int": "response sample",
        "tuple of arrays": "grid_points",
        "1-D array": "basis.grid_points",
        "int or NumPy generator": "random_state",
        "int, str or dict": "n_components",
        "int or tuple": "max_components",
        "str, float, tuple or dict": "smoothing_parameter",
        "kernel, regularization, tuple or dict": "regularization",
        "kernel, regularization or tuple": "TensorKernelRegression.regularization",
        "Basis, tuple or dict": "coef_basis",
        "Basis or tuple": "TensorKernelRegression.coef_basis",
        "callable, matrix, tuple or dict": "covariance",
        "str, FData, estimator or dict": "init",
        "int, splitter or list of splits": "cv",
        "PACEImputer": "imputer",
        "str, tuple or dict": "integration",
        "float or array": "size",
        "float, FData or array": "reference",
        "str or dict": "class_weight",
        "dict, tuple, list, array or FData": "change",
        "int, array or tuple": "output_points",
        "list of str": "input_features",
        "str or Timedelta": "resolution",
        "callable": "function EigenfunctionBasis.kernel",
        "Kernel or callable": "kernel",
        "pair of floats": "domain_range",
        "Basis or FData": "basis",
        "estimator": "model",
        "estimator or FData": "SurfacePlot.model",
        "estimator, FData or array": "estimate",
        "dict": "at",
        "str or Colormap": "cmap",
    }.items()
    for name in names.split()
}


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


def widen_pages(app: Sphinx, page: str, source: list[str]) -> None:
    """Give code, figures and tables the room of the right-hand sidebar."""
    if page.startswith(("auto_examples/plot_", "benchmarks/", "model")):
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


def describe(owner: str, parameter: inspect.Parameter) -> str:
    """Return a parameter's type in words, and its default."""
    name, default = parameter.name, parameter.default
    text = inspect.formatannotation(parameter.annotation).strip("'")
    if "Any" in text or "Like" in text:
        text = TYPES.get(f"{owner}.{name}", TYPES.get(name, ""))
    text = re.sub(r"\w+\.| \| None", "", text).replace(" | ", " or ")
    if default is parameter.empty:
        return text
    note = "optional" if default is None else f"default {default!r}"
    return f"{text}, {note}" if text else note


def add_types(
    app: Sphinx, what: str, name: str, member: Any, options: Any, lines: list[str]
) -> None:
    """Give a type to each parameter that a docstring describes."""
    text = "\n".join(lines)
    described = re.findall(r"(?m)^:param (\w+):", text)
    parameters = inspect.signature(member).parameters if described else {}
    for each in described:
        if each in parameters and f":type {each}:" not in text:
            words = describe(name.rpartition(".")[2], parameters[each])
            field = f":param {each}:"
            text = text.replace(field, f":type {each}: {words}\n{field}")
    lines[:] = text.split("\n")


def setup(app: Sphinx) -> None:
    """Connect the hooks above."""
    app.connect("source-read", note_unexecuted)
    app.connect("source-read", widen_pages)
    app.connect("autodoc-skip-member", skip_routing)
    app.connect("autodoc-process-docstring", unlink_foreign)
    app.connect("autodoc-process-docstring", add_types)
