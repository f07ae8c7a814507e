"""The bootstrap that stops early, beside the whole one on the same replicates."""

import numpy as np

from pmcheck.calibration.refits import refit
from pmcheck.calibration.run import calibrate
from pmcheck.calibration.sequential import looks
from pmcheck.causes.table import choose_checks, report_weights

MOST = 999


def both_ways(fit, rng):
    """By the checks that enter the report's p-value."""
    checks = choose_checks(None)
    entering = report_weights([check.name for check in checks], False)
    whole = calibrate(fit, [check for check in checks if check.name in entering], MOST, int(rng.integers(2**63)))
    converged = MOST - whole.n_failed

    def replay(numbers, _):
        return [{n: o.replicates[r] for n, o in whole.outcomes.items()} if r < converged else None for r in numbers]

    early = refit(whole.outcomes, False, looks(MOST), replay)
    most = max(outcome.n_counted for outcome in early.outcomes.values())
    return {"early": early.p_value, "whole": whole.p_value, "shared": early.n_replicates, "most": most}


def cells(found):
    early, whole = (np.array([record[way] <= 0.05 for record in found]) for way in ("early", "whole"))
    refits = (np.mean([record[count] for record in found]) for count in ("shared", "most"))
    return [
        len(found),
        f"{early.mean():.3f}",
        f"{whole.mean():.3f}",
        (early != whole).sum(),
        *map("{:.0f}".format, refits),
    ]
