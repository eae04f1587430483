"""Families: how a response scatters about the mean that its linear predictor sets.

To add one, write its class in this folder and list it in ``FAMILIES``.
"""

from .base import Family, LogLink, Nuisance, Working
from .binomial import Binomial, Multinomial
from .continuous import Gamma, Gaussian, Student
from .counts import NegativeBinomial, Poisson

__all__ = [
    "FAMILIES",
    "Binomial",
    "Family",
    "Gamma",
    "Gaussian",
    "LogLink",
    "Multinomial",
    "NegativeBinomial",
    "Nuisance",
    "Poisson",
    "Student",
    "Working",
]

FAMILIES: dict[str, type[Family]] = {
    each.name: each
    for each in (Gaussian, Student, Poisson, NegativeBinomial, Gamma, Binomial)
}
