"""One large logistic model in a process of its own, so that its peak memory can be read. Prints JSON."""

import json
import resource
import sys
import time

import numpy as np
import pandas as pd
from scipy import special

FORMULA = "y ~ x + w + (1 | g)"


def continuous(clusters, family="bernoulli"):
    """Ten rows a cluster with continuous covariates, so that no two clusters are alike."""
    rng, g = np.random.default_rng(0), np.repeat(np.arange(clusters), 10)
    x, w, b = rng.normal(size=len(g)), rng.normal(size=clusters)[g], rng.normal(size=clusters)[g]
    if family == "poisson":
        y = rng.poisson(np.exp(0.5 + 0.3 * x - 0.2 * w + 0.7 * b))
    else:
        y = rng.binomial(1, special.expit(-0.5 + x - 0.5 * w + 1.5 * b))
    return pd.DataFrame({"y": y, "x": x, "w": w, "g": g})


def main(clusters):
    import pmcheck

    pmcheck.check(pmcheck.from_formula(FORMULA, continuous(50), "bernoulli"), bootstrap=0)  # load and compile
    data, start = continuous(clusters), time.process_time()
    fit = pmcheck.fit(pmcheck.from_formula(FORMULA, data, "bernoulli"))
    fitted = time.process_time()
    pmcheck.check(fit, random_seed=1, cores=1, progressbar=False)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024)
    print(
        json.dumps({"fit": fitted - start, "check": time.process_time() - fitted, "peak": peak, "loglik": fit.loglik})
    )


if __name__ == "__main__":
    main(int(sys.argv[1]))
