"""Find a response's candidates; and do it again on folds, to measure the error.

A fit's own held-out predictions keep its variances and its choice among candidates,
which saw every sample. The error that is reported comes from refitting those too. Only
the bases, their scaling and any imputation stay as they were found on all the samples.
"""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from operator import add

import numpy as np

from ..._core.backfitting import solve
from ..._core.families import Binomial, Family, Multinomial
from ..._core.fit import Block, Candidate, Folds, Options
from ..._core.least_squares import Samples, TooFewSamples, subset
from ..._core.multinomial import fit_classes, log_odds
from ..._core.reweighting import null_problem
from ..._core.ridge import triangular_root
from ..._core.tensor import FloatArray, IntArray, flat, inner
from ..._core.weighing import weigh, with_pooled
from ..._runtime.parallel import threads_for
from ..prepare.dependence import dealt_folds
from ..prepare.training import FEWEST_SPARE_SAMPLES, Dependence


def candidates_of(
    blocks: Sequence[Block],
    samples: Samples,
    family: Family,
    dependence: Dependence,
    solved: Sequence[Candidate] = (),
) -> list[list[Candidate]]:
    """Return a list of candidates for a response, or one for each of its classes."""
    samples = replace(samples, design=blocks[0].design)
    with threads_for(blocks):
        solved = solved or solve(null_problem(samples, family), blocks)
        if isinstance(family, Multinomial):
            held_out = dependence.clusters, dependence.folds
            return [[fit] for fit in fit_classes(samples, solved[0], *held_out)]
        if dependence.is_tuned and samples.random_effects:
            solved = with_pooled(solved)
        return [list(solved)]


def refitted(
    models: Sequence[Sequence[Block]],
    samples: Samples,
    family: Family,
    dependence: Dependence,
    is_grouped: bool,
) -> FloatArray:
    """Predict each sample, as one of a new group, by a search that never saw it.

    Args:
        models: The blocks of the linear candidates, and of any nonlinear ones.
        samples: With the response.
        family: Its family.
        dependence: What is left out together, and any folds.
        is_grouped: Whether the clusters are groups or blocks, and not single samples.

    Returns:
        The link of each mean, with a row for the response or for each class's log odds.
        It is NaN where no fold tests, or leaves enough to fit.
    """
    shape = np.atleast_2d(samples.response).shape
    totals, counts = np.zeros(shape), np.zeros(shape[1])
    for train, test in _outer_folds(samples, family, dependence, is_grouped):
        with suppress(TooFewSamples):
            rows = _predicted(models, samples, family, dependence, train, test)
            totals[:, test] += rows
            counts[test] += 1
    return totals / np.where(counts, counts, np.nan)


def _outer_folds(
    samples: Samples, family: Family, dependence: Dependence, is_grouped: bool
) -> Folds:
    """Return five folds, or those of the user's that cannot be merged into five.

    Single samples, and any clusters of classes, are dealt out in order of y. Otherwise
    a class that a fold holds would be rare in the model that predicts it. Ties go by
    a group's label. A single sample has none, so the size of its X stands in.
    """
    n_samples, clusters = len(samples.weights), dependence.clusters
    if folds := dependence.folds:
        tests = [test for _, test in folds]
        is_partition = np.array_equal(np.sort(np.hstack(tests)), np.arange(n_samples))
        are_whole = all(len(train) + len(test) == n_samples for train, test in folds)
        if not (is_partition and are_whole):
            return folds
        labels = np.repeat(np.arange(len(tests)), list(map(len, tests)))
        clusters = labels[np.argsort(np.hstack(tests))]
    elif isinstance(family, Binomial) or not is_grouped:
        sizes, y = np.bincount(clusters), samples.response
        y = y["event"] if y.dtype.names else y
        rows = [*np.atleast_2d(y)]
        if not is_grouped:
            rows.insert(0, np.einsum("ij,ij->i", *[flat(samples.design)] * 2))
        keys = [np.bincount(clusters, row) / sizes for row in rows]
        clusters = np.argsort(np.lexsort(np.array(keys, np.float32)))[clusters]
    return dealt_folds(clusters, samples.unpenalised)


def _predicted(
    models: Sequence[Sequence[Block]],
    samples: Samples,
    family: Family,
    dependence: Dependence,
    train: IntArray,
    test: IntArray,
) -> FloatArray:
    """Search and average on some rows, and predict others."""
    part = subset(samples, train)
    # A level of a category may be missing here.
    pivots = np.abs(triangular_root(part.unpenalised).diagonal())
    used = np.flatnonzero(pivots > 1e-8)
    part = replace(part, unpenalised=part.unpenalised[:, used])
    y = part.response["event"] if part.response.dtype.names else part.response
    is_short = part.weights.sum() < max(len(used), 1) + FEWEST_SPARE_SAMPLES
    if is_short or not y.any() or family.response_error(y):
        raise TooFewSamples
    clusters = np.unique(dependence.clusters[train], return_inverse=True)[1]
    if not clusters.any():
        clusters, part = np.arange(len(train)), replace(part, random_effects=())
    given = dependence.folds or max((b.options.folds for b in models[0]), key=len)
    folds = _within(given, train, len(used)) or dealt_folds(clusters, part.unpenalised)
    within = replace(dependence, clusters=clusters, folds=dependence.folds and folds)
    table: list[list[Candidate]] = [[] for _ in np.atleast_2d(y)]
    designs = {}
    for blocks in models:
        designs[blocks[0].is_nonlinear] = [block.design[test] for block in blocks]
        fewer = [_on_rows(block, train, folds) for block in blocks]
        table = list(map(add, table, candidates_of(fewer, part, family, within)))
    weigh(table, clusters, within.folds)

    rows = []
    for candidates in table:
        linear, shared = samples.offset[test], 0.0
        for member in filter(lambda candidate: candidate.weight, candidates):
            coefs = [fit.coef for fit in member.fits]
            fixed = samples.unpenalised[test][:, used] @ member.effects
            added = sum(map(inner, designs[member.is_nonlinear], coefs), fixed)
            linear = linear + member.weight * added
            shared += member.weight * member.shared_variance
        slope, shift = member.family.marginal(shared)
        rows.append(slope * linear + shift)
    logits = np.array(rows)
    return log_odds(logits, 0 * logits)[0] if rows[1:] else logits


def _within(folds: Folds, rows: IntArray, n_columns: int) -> Folds:
    """Return the folds of some rows, if two or more are left to tune on."""
    pairs = [[np.flatnonzero(np.isin(rows, part)) for part in fold] for fold in folds]
    usable = [(fit, test) for fit, test in pairs if len(fit) > n_columns and len(test)]
    return usable if len(usable) > 1 else ()


def _on_rows(block: Block, rows: IntArray, folds: Folds) -> Block:
    """Return a block for some samples, which shows no progress."""
    options = replace(block.options, folds=folds, map=map, tick=Options.tick)
    return replace(block, design=block.design[rows], options=options)
