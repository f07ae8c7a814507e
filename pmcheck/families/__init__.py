"""Laws for the random effects, each with mean 0 and variance 1. The model still supplies their location and scale."""

from pmcheck.families.base import Family
from pmcheck.families.fixed import ChiSquare, Distribution, Exponential, LogNormal, Normal, Uniform
from pmcheck.families.mixture import NPMLE, Mixture
from pmcheck.families.smooth import SkewNormal, StudentT
from pmcheck.families.snp import SNP
from pmcheck.families.table import get

__all__ = [
    "NPMLE",
    "SNP",
    "ChiSquare",
    "Distribution",
    "Exponential",
    "Family",
    "LogNormal",
    "Mixture",
    "Normal",
    "SkewNormal",
    "StudentT",
    "Uniform",
    "get",
]
