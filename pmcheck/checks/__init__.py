"""The checks, as objects that take options. Pass them, or their names, in `tests=`."""

from pmcheck.checks.asest import Asest, AsestPublished
from pmcheck.checks.conditional import Conditional
from pmcheck.checks.directed import Dispersion, Endogeneity, Heteroscedastic, Serial, Shape, Slope
from pmcheck.checks.efendi import Efendi
from pmcheck.checks.gradient import Gradient
from pmcheck.checks.information import DeterminantLog, DeterminantRatio, DeterminantTrace, Mimt, Set, White
from pmcheck.checks.reconstruction import Reconstruction

__all__ = [
    "Asest",
    "AsestPublished",
    "Conditional",
    "DeterminantLog",
    "DeterminantRatio",
    "DeterminantTrace",
    "Dispersion",
    "Efendi",
    "Endogeneity",
    "Gradient",
    "Heteroscedastic",
    "Mimt",
    "Reconstruction",
    "Serial",
    "Set",
    "Shape",
    "Slope",
    "White",
]
