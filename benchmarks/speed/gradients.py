"""The general route's scores and Hessians for the learning model, beside pytensor's own gradient of the same loop.

pytensor is given the easier task: the gradient of the sum over subjects, where the checks need each subject's own.
"""

import time

import numpy as np
import pytensor

import pmcheck
from models import beyond_rows


def seconds(function, repeats=1):
    start = time.process_time()
    for _ in range(repeats):
        result = function()
    return (time.process_time() - start) / repeats, result


if __name__ == "__main__":
    model = beyond_rows.learning(np.random.default_rng(2))
    fitting, fit = seconds(lambda: pmcheck.fit(model))
    ours, _ = seconds(lambda: fit.integrator.given(fit.responses).derivatives(fit.theta), 10)
    point = list(model.initial_point().values())
    start = time.perf_counter()  # the C compiler is another process
    logp = model.logp(model.observed_RVs)
    theirs = pytensor.function(model.value_vars, [logp, *pytensor.grad(logp, model.value_vars)])
    theirs(*point)
    compiling = time.perf_counter() - start
    scores, _ = seconds(lambda: theirs(*point), 50)
    runs = fit.nodes * (1 + 2 * fit.n_params)  # Hessians by differences of its gradient
    print(f"pmcheck: a whole first fit {fitting:.1f} s; modes, scores and Hessians {1e3 * ours:.0f} ms.")
    print(f"pytensor: compiling {compiling:.1f} s; one summed score and Hessian {1e3 * scores * runs:.0f} ms.")
