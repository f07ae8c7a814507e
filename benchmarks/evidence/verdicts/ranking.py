"""The first finding of one data set, also with each of the ranking's thresholds halved and doubled."""

import dataclasses
import functools
from types import SimpleNamespace
from unittest import mock

import numpy as np

from pmcheck import policy
from pmcheck.calibration.run import calibrate
from pmcheck.causes.table import choose_checks, report_weights
from pmcheck.studies.trials import refitted
from pmcheck.verdict import rivals
from pmcheck.verdict.wider import Widener

THRESHOLDS = (
    "SCREEN", "LEADS_OF_A_KIND", "MAX_FITS", "SCORE_SHORTFALL", "INDISTINCT", "ADDS_NOTHING", "SMALL_PART", "SAME_GAIN",
    "LIKE_SIZE", "LIGHT_TAILS_EVIDENCE", "POISSON_SERIAL_ODDS", "CLEAR_SERIAL_SCORE",
)  # fmt: skip


def _remembering(found):
    """Each check's leads are worked out once."""

    def once(outcome):
        leads = outcome.reference.leads(outcome.test, found.fit.posterior) if outcome.reference else []
        reference = SimpleNamespace(leads=lambda *_: leads)
        return SimpleNamespace(test=outcome.test, reference=reference, log_evidence=outcome.log_evidence)

    return dataclasses.replace(found, outcomes={name: once(outcome) for name, outcome in found.outcomes.items()})


def _fitting_once(rough):
    fits = {}

    def remembered(widener, cause, rival):
        key = widener.fit.loglik, cause.name, rival.covariate, rival.effect, rival.label
        if key not in fits:
            fits[key] = rough(widener, cause, rival)
        return fits[key]

    return remembered


def first_findings(fit):
    """A function from responses and a stream to a record, whose `varied` holds the first findings that differ."""
    checks = choose_checks(None)
    checks = [check for check in checks if check.name in report_weights([check.name for check in checks], False)]
    wider_models = {}

    @np.errstate(all="ignore")
    def analyse(y, rng):
        if isinstance(own := refitted(fit, np.asarray(y, dtype=float)), str):
            return {"failed": own}
        found = calibrate(own, checks, 0, seed := int(rng.integers(2**63)))
        weigh = functools.partial(rivals.weigh, Widener(found.fit, seed, wider_models), _remembering(found))

        def first():
            return next(
                ([one.cause.name, one.rival.covariate] for one in rivals.worth_naming(weigh())[0]), [None, None]
            )

        with mock.patch.object(Widener, "rough", _fitting_once(Widener.rough)):
            usual, varied = first(), {}
            for name in THRESHOLDS:
                for factor in (0.5, 2):
                    value = getattr(policy, name)
                    with mock.patch.object(policy, name, type(value)(factor * value)):
                        varied |= {f"{name} {factor}": other} if (other := first()) != usual else {}
        return {"finding": usual[0], "covariate": usual[1], "varied": varied}

    return analyse
