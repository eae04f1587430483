"""The former name of ``frames``."""

from .frames import as_pandas as as_pandas  # SHIM
from .table import as_columns as as_columns  # SHIM
