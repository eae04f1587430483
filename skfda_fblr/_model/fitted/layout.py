"""The former name of ``schema``."""

from ..._input.covariates import Covariates as Covariates  # SHIM
from ..._input.table import naming_column as naming_column  # SHIM
from .schema import NewSamples as NewSamples  # SHIM
from .schema import Schema  # SHIM

Layout = Schema  # SHIM
