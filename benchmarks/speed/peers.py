"""The peers, each asked for no more than a bootstrap needs: estimates and the log-likelihood."""

import json
import shutil
import subprocess
import tempfile
import time
import warnings
from pathlib import Path

import numpy as np

R_PROGRAM = """
suppressMessages(library(lme4))
a <- commandArgs(TRUE); data <- read.csv(a[1]); ys <- read.csv(a[2]); formula <- as.formula(a[3])
fit <- function() if (a[4] == "gaussian") lmer(formula, data, REML = FALSE) else
  glmer(formula, data, family = a[4], nAGQ = as.integer(a[5]))
logliks <- c()
seconds <- system.time(for (y in ys) {
  data[[all.vars(formula)[1]]] <- y
  logliks <- c(logliks, as.numeric(logLik(suppressWarnings(suppressMessages(fit())))))
})
cat(sprintf('{"seconds": %f, "logliks": [%s]}', seconds[["user.self"]] + seconds[["sys.self"]], toString(logliks)))
"""
R_WITH_DHARMA = """
suppressMessages({library(lme4); library(DHARMa)})
a <- commandArgs(TRUE); data <- read.csv(a[1])
run <- function() system.time({
  residuals <- simulateResiduals(glmer(as.formula(a[2]), data, family = binomial))
  for (test in c(testUniformity, testDispersion, testOutliers)) test(residuals, plot = FALSE)
})
cat(min(replicate(2, sum(run()[c("user.self", "sys.self")]))))
"""


def timed(function, items):
    """Processor seconds for each item, and the results."""
    start = time.process_time()
    results = [function(item) for item in items]
    return (time.process_time() - start) / len(items), results


def glmm_fits(data, formula, family, nodes, responses, warm=True):
    """Seconds for each fit and the log-likelihoods; the faster of a cold start and one from the original estimate."""
    import glmm  # the tests use these modules' data, and do not install it

    family, name = "binomial" if family == "bernoulli" else family, formula.split("~")[0].strip()
    columns = {column: values.to_numpy() for column, values in data.items()}
    options = {"nagq": nodes, "wald_se": "rx", "satterthwaite": False, "anova_test": "Wald"}
    options |= {"reml": False} if family == "gaussian" else {}

    def run(start):
        def fit(y):
            return glmm.fit(columns | {name: y.astype(float)}, formula, family, warm_start=start, **options).loglik

        return timed(fit, responses)

    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        starts = [None]
        if warm:
            first = glmm.fit(columns, formula, family, **options)
            theta = []
            for packed in first.varcorr:
                covariance = np.zeros((int(np.sqrt(2 * len(packed))),) * 2)
                covariance.T[np.triu_indices(len(covariance))] = packed
                root = np.linalg.cholesky(covariance / (first.dispersion if family == "gaussian" else 1))
                theta += list(root.T[np.triu_indices(len(root))])
            starts.append({"beta": first.beta, "theta": theta})
        return min(map(run, starts), key=lambda result: result[0])


def lme4_fits(data, formula, family, nodes, responses):
    """The same from lme4, without R's start-up; None if R is not installed."""
    if not shutil.which("Rscript"):
        return None
    with tempfile.TemporaryDirectory() as folder:
        table, ys, program = (Path(folder) / name for name in ("data.csv", "ys.csv", "fit.R"))
        data.to_csv(table, index=False)
        program.write_text(R_PROGRAM)
        np.savetxt(ys, np.array(responses).T, delimiter=",", header=",".join("y" * len(responses)), comments="")
        arguments = [table, ys, formula, "binomial" if family == "bernoulli" else family, str(nodes)]
        result = json.loads(subprocess.run(["Rscript", program, *arguments], capture_output=True, check=True).stdout)
    return result["seconds"] / len(responses), result["logliks"]


def lme4_with_dharma(data, formula):
    """Seconds to fit binary responses and test their residuals, all at R's defaults, in the faster of two rounds."""
    probe = ["Rscript", "-e", "library(DHARMa)"]
    if not shutil.which("Rscript") or subprocess.run(probe, capture_output=True).returncode:
        return None
    with tempfile.TemporaryDirectory() as folder:
        table, program = Path(folder) / "data.csv", Path(folder) / "check.R"
        data.to_csv(table, index=False)
        program.write_text(R_WITH_DHARMA)
        return float(subprocess.run(["Rscript", program, table, formula], capture_output=True, check=True).stdout), []
