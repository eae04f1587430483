from datetime import date
from decimal import Decimal

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

from skfda_fblr._input.frames import as_pandas

TIMES = pd.date_range("2021-03-28", periods=2, freq="5h", tz="Europe/Paris")
ARROW = pa.table(
    {
        "dose": [Decimal("0.25"), None],
        "id": [Decimal(10**17 + 1), Decimal(10**17 + 2)],
        "gappy id": [10**17 + 1, None],
        "day": [date(2021, 3, 1), None],
        "time": TIMES,
        "site": pa.array(["b", "a"]).dictionary_encode(),
    }
)
FRAMES = {
    "arrow": lambda table: table,
    "batch": lambda table: table.to_batches()[0],
    "pandas on arrow": lambda table: table.to_pandas(types_mapper=pd.ArrowDtype),
    "polars": pl.from_arrow,
    "lazy": lambda table: pl.from_arrow(table).lazy(),
}


@pytest.mark.parametrize("kind", FRAMES)
def test_columns_get_the_types_of_numpy(kind):
    table = as_pandas(FRAMES[kind](ARROW))
    np.testing.assert_array_equal(table["dose"], [0.25, np.nan])
    assert table["id"].tolist() == [10**17 + 1, 10**17 + 2]
    assert table["gappy id"].dropna().tolist() == [10**17 + 1]
    assert table["day"].tolist() == [pd.Timestamp("2021-03-01"), pd.NaT]
    assert table["time"].dt.hour.tolist() == [0, 6]
    assert table["site"].dtype == "category"
    assert not any(isinstance(dtype, pd.ArrowDtype) for dtype in table.dtypes)


def test_anything_else_is_left_as_it_is():
    for value in None, "age", 2, [1], np.ones(3), pd.DataFrame({"a": [1]}):
        assert as_pandas(value) is value
