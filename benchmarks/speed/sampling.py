"""`fit.sample()`, and the check from a posterior's draws, beside `pm.sample` on one core."""

import logging
import time

import arviz as az
import numpy as np
import pymc as pm

import pmcheck
from benchmarks.evidence import draws
from benchmarks.evidence.sampling import RUN
from benchmarks.speed.regression import QUIET, timed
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


def from_draws():
    """PyMC's default 4,000 draws, by its own NUTS. A short run first fills pytensor's caches."""
    logging.getLogger("pymc").setLevel(logging.ERROR)
    rng = np.random.default_rng(0)
    models = {
        "toenail": toenail.model(),
        "an imputed covariate": draws.imputed(rng)[0],
        "effects beside a Gaussian process": draws.gaussian_process(rng)[0],
    }
    for name, model in models.items():
        options = {"model": model, "nuts_sampler": "pymc", "compute_convergence_checks": False, "random_seed": 1}
        pm.sample(2, tune=2, chains=1, **options, **QUIET)
        theirs, idata = timed(pm.sample, chains=4, **options, **QUIET)
        ours, _ = timed(pmcheck.check, model, idata=idata, route="draws", random_seed=1, **QUIET)
        row(f"verdict from draws, {name}", ours, "`pm.sample`", (theirs, []))
