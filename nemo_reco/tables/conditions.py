"""The tables ``conditions`` and ``string_conditions`` of a result."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from nemo_reco._support.arrays import Array, Columns, take
from nemo_reco.tables.events import concatenate_columns


class Periods(NamedTuple):
    """Both are empty if nothing was measured."""

    conditions: Columns
    string_conditions: Columns

    def rows(self, rows: Array) -> "Periods":
        """In this order, and numbered anew."""
        number = np.full(len(self.conditions["first_row"]), -1, np.int32)
        number[rows] = np.arange(len(rows))
        period = number[self.string_conditions["period"]]
        order = np.argsort(period, kind="stable")[np.sum(period < 0) :]
        return Periods(
            take(self.conditions, rows), take(self.string_conditions | {"period": period}, order)
        )

    def with_inputs(self, index: Array) -> "Periods":
        """`index` has the new ``input_index`` for each old one."""
        if not self.conditions:
            return self
        return self._replace(
            conditions=self.conditions | {"input_index": index[self.conditions["input_index"]]}
        )

    @classmethod
    def joined(cls, parts: Iterable["Periods"]) -> "Periods":
        """In the order of the events. A period that several parts have counts once."""
        conditions, strings, count = [], [], 0
        for of_periods, of_strings in (part for part in parts if part.conditions):
            conditions.append(of_periods)
            strings.append(of_strings | {"period": of_strings["period"] + count})
            count += len(of_periods["first_row"])
        if not conditions:
            return cls({}, {})
        whole = cls(concatenate_columns(conditions), concatenate_columns(strings))
        places = np.column_stack([whole.conditions["input_index"], whole.conditions["first_row"]])
        return whole.rows(np.unique(places, axis=0, return_index=True)[1])
