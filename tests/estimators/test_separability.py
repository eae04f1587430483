import numpy as np
import pytest

from skfda_fblr import separability_test
from tests.helpers import arrays

VALUES = arrays(80)[0]


def test_statistics_follow_the_papers_formulas():
    values = np.random.default_rng(0).normal(size=(50, 5, 4)).cumsum(1)
    # On these grids every point has the same weight but the ends; undo those.
    roots = [np.sqrt(np.r_[0.5, np.ones(size - 2), 0.5]) for size in (5, 4)]
    X = values / np.outer(*roots)
    centred = values - values.mean(0)
    full = np.einsum("nij,nkl->ijkl", centred, centred) / 50
    trace = np.einsum("ijij", full)
    c1, c2 = (np.einsum(way, full) / np.sqrt(trace) for way in ("ijkj->ik", "ijil->jl"))
    (a, u), (b, v) = np.linalg.eigh(c1), np.linalg.eigh(c2)
    scores = u[:, -2:].T @ centred @ v[:, -2:]
    gaps = np.sqrt(50) * (np.mean(scores**2, axis=0) - np.outer(a[-2:], b[-2:]))

    def factor(e):
        top, total = e[-2:], e.sum()
        inner = np.eye(2) * total**2 + e @ e - np.add.outer(top, top) * total
        return np.sqrt(2) * np.outer(top, top) * inner / trace

    expected = gaps.ravel() @ np.linalg.solve(
        np.kron(factor(a), factor(b)), gaps.ravel()
    )
    found = separability_test(X, statistic="projection", n_resamples=1).statistic
    assert found == pytest.approx(expected)
    distance = np.sum((full - np.einsum("ik,jl->ijkl", c1, c2)) ** 2) / trace**2
    found = separability_test(X, statistic="hilbert-schmidt", n_resamples=1).statistic
    assert found == pytest.approx(50 * distance / chance_distance(a, b))


def chance_distance(a, b):
    """Push the Gaussian covariance of a sample covariance through the departure."""
    truth = np.einsum("ik,jl->ijkl", np.diag(a / a.sum()), np.diag(b / b.sum()))
    size, total = len(a) * len(b), 0.0
    stds = np.sqrt(truth.reshape(size, size).diagonal())
    for p, q in zip(*np.triu_indices(size), strict=True):
        # An imaginary step gives the derivative with no cancellation.
        change = np.zeros((size, size), dtype=complex)
        change[p, q] = change[q, p] = 1e-6j * stds[p] * stds[q] * np.sqrt(1 + (p == q))
        c = truth + change.reshape(truth.shape)
        departure = c - np.einsum("imkm,njnl->ijkl", c, c) / np.einsum("ijij", c)
        total += np.sum(departure.imag**2)
    return total / 1e-12


@pytest.mark.parametrize("decay", [0.5, 1, 3])
def test_the_distance_averages_one_whatever_the_spectrum(decay):
    stds = np.outer(np.arange(1.0, 6) ** -decay, np.arange(1.0, 5) ** -decay)
    X = np.random.default_rng(0).normal(size=(200, 5, 4)) * stds
    result = separability_test(X, statistic="hilbert-schmidt", random_state=0)
    assert result.null_distribution.mean() == pytest.approx(1, abs=0.08)


def test_p_values_of_separable_samples_are_about_uniform():
    pvalues = [
        separability_test(
            arrays(40, (6, 5), seed)[0], n_resamples=39, random_state=seed
        ).pvalue
        for seed in range(150)
    ]
    assert 0.42 < np.mean(pvalues) < 0.6
    assert 0.01 < np.mean(np.less_equal(pvalues, 0.05)) < 0.1


@pytest.mark.parametrize("bootstrap", ["parametric", "empirical"])
def test_rejects_a_sum_of_two_separable_covariances(bootstrap):
    X = arrays(400)[0] + np.roll(arrays(400, seed=1)[0], (5, 3), axis=(1, 2)) / 1.5
    statistic, pvalue = separability_test(
        X, bootstrap=bootstrap, n_resamples=99, random_state=0
    )
    assert statistic > 2
    assert pvalue <= 0.02


def test_units_and_the_mean_do_not_matter():
    plain, other = (
        separability_test(X, n_resamples=9, statistic="projection", random_state=0)
        for X in (VALUES, 1e-9 * (VALUES + 100 * VALUES[0]))
    )
    assert other.statistic == pytest.approx(plain.statistic)
    assert len(plain.null_distribution) == 9


def test_one_mode_is_separable():
    X = VALUES[:, :, :1] * np.arange(4)
    assert separability_test(X).pvalue == 1


def test_shows_progress(capsys):
    separability_test(VALUES, n_resamples=9, verbose=True)
    assert "Resampling" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("X", "options", "message"),
    [
        (VALUES[:5], {}, "Too few samples"),
        (np.where(np.arange(9) == 0, np.nan, VALUES), {}, "rectangle"),
        (VALUES[:, 0], {}, "Expected surfaces"),
        *(
            (VALUES, {name: 0}, name)
            for name in ("n_components", "n_resamples", "bootstrap", "statistic")
        ),
    ],
)
def test_bad_input(X, options, message):
    with pytest.raises(ValueError, match=message):
        separability_test(X, **options)
