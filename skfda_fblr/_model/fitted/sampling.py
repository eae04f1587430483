"""How a model names its groups and positions, and finds new samples among them."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ..._core.kriging import Labels
from ..._core.tensor import FloatArray, IntArray
from ..._input import sampling
from ..._input.sampling import POSITION_KINDS


@dataclass(frozen=True)
class Grouping:
    """One column of ``groups``, with its labels in the order of their numbers."""

    name: Any
    labels: np.ndarray

    def numbers(self, labels: np.ndarray) -> IntArray:
        """Return each label's number, or -1 if it is new."""
        given, known = sampling.label_kind(labels), sampling.label_kind(self.labels)
        if given != known and known != "mixed":
            raise ValueError(
                f"groups has labels like {labels[0]!r} ({given}), but fit had labels "
                f"like {self.labels[0]!r} ({known}). Convert them to the same type."
            )
        if known.startswith("dates"):
            known_dates = pd.to_datetime(self.labels, utc=True)
            return known_dates.get_indexer(pd.to_datetime(labels, utc=True))
        if known == "time spans":
            return pd.to_timedelta(self.labels).get_indexer(pd.to_timedelta(labels))
        numbers = pd.Index(self.labels, dtype=object).get_indexer(labels.astype(object))
        # Mixed labels, or floats of two precisions, may differ in their type alone.
        new = pd.unique(labels[numbers < 0])
        spelled = {str(label): label for label in self.labels} if len(new) else {}
        for label in new:
            if str(label) in spelled:
                raise ValueError(
                    f"groups has the label {label!r}, where fit had "
                    f"{spelled[str(label)]!r}. Convert them to the same type."
                )
        return numbers


@dataclass(frozen=True)
class Sampling:
    """The groups and positions that ``fit`` was given.

    Attributes:
        position_kind: One of ``POSITION_KINDS``, if there were positions.
        position_names: The names of their columns.
        sources: What each random effect is: the number of the grouping whose intercepts
            it holds; ``"replicates"``; ``"process"`` for one that runs through all the
            samples; or ``"visits"`` for one within each group.
    """

    groupings: Sequence[Grouping] = ()
    position_kind: str | None = None
    position_names: Sequence[Any] = ()
    sources: Sequence[int | str] = ()

    def labels(self, groups: Any, positions: Any, n_samples: int) -> Labels:
        """Return, for each random effect, where new samples lie in it."""
        rows = np.arange(n_samples)
        numbers = {} if groups is None else self._numbers(groups, rows)
        places = None if positions is None else self._places(positions, rows)
        where: dict[int | str, FloatArray] = {i: n[:, None] for i, n in numbers.items()}
        if places is not None:
            where["process"] = np.column_stack([np.zeros(n_samples), places])
            if 0 in numbers:
                where["visits"] = np.column_stack([numbers[0], places])
        return [where.get(source) for source in self.sources]

    def by_grouping(self, variances: FloatArray) -> Any:
        """Return the groups' variance; with several groupings, a Series of them."""
        by_source = dict(zip(self.sources, variances.tolist(), strict=False))
        if len(self.groupings) < 2:
            return by_source.get(0, by_source.get("replicates", 0.0))
        pairs = enumerate(self.groupings)
        return pd.Series({g.name: by_source.get(i, 0.0) for i, g in pairs})

    def _numbers(self, groups: Any, rows: IntArray) -> dict[int, FloatArray]:
        if not self.groupings:
            raise ValueError(
                "The model was fitted without groups, so it knows none. Leave them "
                "out, or give fit groups too."
            )
        given = sampling.read_groupings(groups, len(rows), rows)
        names = [grouping.name for grouping in self.groupings]
        # Only where names cannot tell the columns apart does their order.
        are_named = all(any(isinstance(k, str) for k in x) for x in (given, names))
        by_order = len(names) == 1 or not are_named
        if by_order and len(given) == len(names) and set(given) != set(names):
            given = dict(zip(names, given.values(), strict=True))
        is_unnamed = list(given) == [0] and len(names) > 1
        if is_unnamed or not set(given) <= set(names):
            raise ValueError(
                f"groups has the columns {list(given)}, but fit had {names}. Pass all "
                "of those, or a DataFrame that names some of them."
            )
        return {
            index: grouping.numbers(given[grouping.name]).astype(float)
            for index, grouping in enumerate(self.groupings)
            if grouping.name in given
        }

    def _places(self, positions: Any, rows: IntArray) -> FloatArray:
        if self.position_kind is None:
            raise ValueError(
                "The model was fitted without positions, so it knows none. Leave them "
                "out, or give fit positions too."
            )
        positions = sampling.in_order_of(positions, self.position_names)
        kind, places = sampling.read_positions(positions, len(rows), rows)
        if kind != self.position_kind:
            raise ValueError(
                f"positions holds {POSITION_KINDS[kind]}, but fit had "
                f"{POSITION_KINDS[self.position_kind]}. Pass the same kind."
            )
        return places
