"""Simulate surfaces, fit the model, print its held-out score and draw α and β."""

import argparse
from collections.abc import Sequence
from pathlib import Path

from matplotlib.figure import Figure

from . import FunctionalBilinearRegression
from .datasets import make_bilinear_regression
from .plotting import plot_coefficients

_N_TRAIN, _N_TEST = 100, 200


def main(arguments: Sequence[str] | None = None) -> None:
    """Run the demonstration. It needs no network and no display."""
    parser = argparse.ArgumentParser(prog="python -m skfda_fblr", description=__doc__)
    parser.add_argument(
        "-o",
        "--output",
        type=Path,
        default="coefficients.png",
        help="where to save the picture (default: %(default)s)",
    )
    output = parser.parse_args(arguments).output

    X, y, truth = make_bilinear_regression(
        _N_TRAIN + _N_TEST, return_truth=True, random_state=0
    )
    model = FunctionalBilinearRegression().fit(X[:_N_TRAIN], y[:_N_TRAIN])
    size = " x ".join(str(len(grid)) for grid in X.grid_points)
    print(f"Fitted {_N_TRAIN} simulated surfaces of {size} points.")
    score = model.score(X[_N_TRAIN:], y[_N_TRAIN:])
    print(f"Held-out R^2 on {_N_TEST} more: {score:.3f}")

    # A bare Figure starts no window system, whatever Matplotlib's back end.
    figure = Figure(figsize=(8, 3), layout="constrained")
    alpha, _ = plot_coefficients(model, figure, n_terms=1)
    # Only the product of the factors is identified, so match the truth's sign.
    s = X.grid_points[0]
    sign = 1 if (alpha[0](s) * truth.alpha(s)).sum() > 0 else -1
    for ax, factor in zip(figure.axes, (truth.alpha, truth.beta), strict=True):
        ax.lines[0].set_label("estimate")
        values = sign * factor.data_matrix[0, :, 0]
        ax.plot(factor.grid_points[0], values, "k--", linewidth=1, label="truth")
    figure.axes[0].legend()
    try:
        figure.savefig(output, dpi=110)
    except (OSError, ValueError) as error:
        parser.error(f"cannot save {output} ({error}). Choose another with --output.")
    print(f"Saved alpha and beta to {output}")


if __name__ == "__main__":
    main()
