"""Now part of ``domain``."""

from .domain import read_grids as read_grids  # SHIM
