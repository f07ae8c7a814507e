"""The checks, as objects that take options. Pass them, or their names, in `tests=`."""

from pmcheck.checks.directed import Dispersion, Endogeneity, Heteroscedastic, Serial, Shape, Slope
from pmcheck.checks.gradient import Gradient
from pmcheck.checks.information import DeterminantLog, DeterminantRatio, DeterminantTrace, Mimt, Set, White

__all__ = [
    "DeterminantLog",
    "DeterminantRatio",
    "DeterminantTrace",
    "Dispersion",
    "Endogeneity",
    "Gradient",
    "Heteroscedastic",
    "Mimt",
    "Serial",
    "Set",
    "Shape",
    "Slope",
    "White",
]
