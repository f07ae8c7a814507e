"""Every cause, and every check, by name. The verdict, the plots and the studies loop over `CAUSES`."""

from __future__ import annotations

import difflib
from collections.abc import Iterable, Sequence

from pmcheck import policy
from pmcheck.causes.cause import Cause
from pmcheck.causes.correlation import Correlation
from pmcheck.causes.curve import Curve
from pmcheck.causes.dispersion import Dispersion
from pmcheck.causes.endogeneity import Endogeneity
from pmcheck.causes.error_variance import ErrorVariance
from pmcheck.causes.heteroscedastic import Heteroscedastic
from pmcheck.causes.interaction import Interaction
from pmcheck.causes.link import Link
from pmcheck.causes.offset import Offset
from pmcheck.causes.outlier import Outlier
from pmcheck.causes.response import Response
from pmcheck.causes.serial import Serial
from pmcheck.causes.shape import Shape
from pmcheck.causes.slope import Slope
from pmcheck.causes.thresholds import Thresholds
from pmcheck.causes.zeros import Zeros
from pmcheck.checks.asest import Asest, AsestPublished
from pmcheck.checks.base import Check
from pmcheck.checks.conditional import Conditional
from pmcheck.checks.efendi import Efendi
from pmcheck.checks.gradient import Gradient
from pmcheck.checks.information import DeterminantLog, DeterminantRatio, DeterminantTrace, Mimt, Set, White
from pmcheck.checks.reconstruction import Reconstruction
from pmcheck.errors import DataError

CAUSES: list[Cause] = [
    Shape(),
    Heteroscedastic(),
    Endogeneity(),
    Slope(),
    Correlation(),
    Serial(),
    Dispersion(),
    Zeros(),
    ErrorVariance(),
    Outlier(),
    Curve(),
    Interaction(),
    Link(),
    Offset(),
    Thresholds(),
    Response(),
]
UNDIRECTED: list[Check] = [
    Gradient(),
    Set(),
    Mimt(),
    White(),
    Asest(),
    DeterminantLog(),
    DeterminantRatio(),
    DeterminantTrace(),
]
ON_REQUEST: list[Check] = [AsestPublished(), Efendi(), Reconstruction(), Conditional()]


def causes() -> dict[str, Cause]:
    return {cause.name: cause for cause in CAUSES}


def every_check() -> list[Check]:
    return [*CAUSES, *UNDIRECTED, *ON_REQUEST]


def report_weights(names: Iterable[str], chosen: bool) -> dict[str, float]:
    """Each check's share of the report's p-value. Checks that the user chose count equally."""
    names = list(names)
    known = {cause.name: cause.weight for cause in CAUSES} | policy.UNDIRECTED_WEIGHTS
    weights = {name: known[name] for name in names if name in known}
    return weights if weights and not chosen else dict.fromkeys(names, 1.0)


def choose_checks(tests: Sequence[str | Check] | str | Check | None) -> list[Check]:
    if tests is None:
        return [*CAUSES, *UNDIRECTED]
    table = {check.name: check for check in every_check()}
    chosen: dict[str, Check] = {}
    for test in [tests] if isinstance(tests, str | Check) else tests:
        if not isinstance(test, Check):
            if not isinstance(test, str) or test not in table:
                near = difflib.get_close_matches(str(test).lower(), table) or table
                raise DataError(f"There is no check called {test!r}. Choose from: {', '.join(near)}.")
            test = table[test]
        if chosen.setdefault(test.name, test) is not test:
            raise DataError(f"The check `{test.name}` is listed twice. Run one version at a time.")
    if not chosen:
        raise DataError("tests is empty. Leave it out to run the default checks.")
    return list(chosen.values())
