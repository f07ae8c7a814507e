"""`fit.sample()` beside `pm.sample` on toenail, with four chains on one core."""

import logging
import time

import arviz as az
import pymc as pm

import pmcheck
from benchmarks.evidence.sampling import RUN
from benchmarks.speed.rows import row
from models import toenail


def _for_1000(sample):
    """Processor seconds, with tuning, for each 1,000 effective draws of the slowest fixed effect."""
    start = time.process_time()
    idata = sample()
    return 1000 * (time.process_time() - start) / float(az.ess(idata, var_names=["beta"])["beta"].min())


def sampling():
    """Our time includes the fit and the effects' draws. PyMC's follows a short run that fills pytensor's caches."""
    logging.getLogger("pymc").setLevel(logging.ERROR)
    ours = _for_1000(lambda: pmcheck.fit(toenail.model()).sample(**RUN))
    options = RUN | {"model": toenail.model(), "nuts_sampler": "pymc", "compute_convergence_checks": False}
    pm.sample(2, tune=2, **options)
    row("1,000 effective draws for toenail", ours, "`pm.sample`", (_for_1000(lambda: pm.sample(**options)), []))
