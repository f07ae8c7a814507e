"""The size and the power of a check from a posterior's draws, for docs/evidence/draws.md.

Every model is linear and normal given its scales, so NumPy samples it: by Gibbs steps for the effects and any missing
covariates, and on a grid for each scale. That is a hundred times quicker than NUTS.
"""

import warnings
import zlib
from unittest import mock

import numpy as np
import pymc as pm
from scipy import linalg, special

import pmcheck
from benchmarks.evidence import pages
from benchmarks.evidence.verdicts import faults
from pmcheck.bayes.labelled import dataset, inference_data
from pmcheck.calibration import from_draws

DRAWS, CHAINS = 1000, 2
SCALES = np.linspace(0.01, 3, 150)
QUIET = {"cores": 1, "progressbar": False}
POWER = {
    "gaussian": ("shape", "heteroscedastic", "endogeneity", "slope", "serial", "dispersion", "curve", "interaction"),
    "poisson": ("shape", "heteroscedastic", "endogeneity", "slope", "dispersion", "zeros", "curve", "interaction"),
}


def posterior(values):
    return inference_data({"posterior": dataset(values, {}, {}, CHAINS)})


def exact_draws(y, fixed, group, rng, errors=None, width=1.0):
    """For y = fixed @ v + tau z[group] + noise, with standard normal v and z and half-normal scales.

    The errors' scale is sigma, or else `errors`. The scales are drawn on a grid with all else integrated out.
    """
    effects = np.eye(group.max() + 1)[group]
    scale = np.ones(len(y)) if errors is None else errors
    y, fixed, effects = y / scale, fixed / scale[:, None], effects / scale[:, None]
    sigmas = SCALES if errors is None else np.ones(1)
    logs = np.empty((len(SCALES), len(sigmas)))
    for k, tau in enumerate(SCALES):
        vectors, roots, _ = np.linalg.svd(np.column_stack([fixed, tau * effects]), full_matrices=False)
        along, variances = (y @ vectors) ** 2, roots**2 + sigmas[:, None] ** 2
        rest = (y @ y - along.sum()) / sigmas**2 + (len(y) - len(roots)) * np.log(sigmas**2)
        logs[k] = -0.5 * ((along / variances + np.log(variances)).sum(axis=1) + rest + (tau**2 + sigmas**2) / width**2)
    cells = rng.choice(logs.size, DRAWS, p=special.softmax(logs).ravel())
    taus, sigmas = SCALES[cells // len(sigmas)], sigmas[cells % len(sigmas)]
    whole = np.column_stack([fixed, effects])
    gram, pull, drawn = whole.T @ whole, whole.T @ y, []
    for tau, sigma in zip(taus, sigmas, strict=True):
        by = np.r_[np.ones(fixed.shape[1]), np.full(effects.shape[1], tau)] / sigma
        root = np.linalg.cholesky(gram * by * by[:, None] + np.eye(len(by)))
        inner = linalg.solve_triangular(root, pull * by / sigma, lower=True) + rng.standard_normal(len(by))
        drawn.append(linalg.solve_triangular(root.T, inner))
    return *np.split(np.array(drawn), [fixed.shape[1]], axis=1), taus, sigmas


def eight_clusters(rng):
    """The truth is drawn from the priors."""
    group, x = np.repeat(np.arange(8), 5), np.random.default_rng(0).normal(size=40)
    tau, sigma = np.abs(rng.normal(size=2)).clip(0.05, 2.8)
    fixed = np.column_stack([np.ones(40), x])
    y = fixed @ rng.normal(size=2) + tau * rng.normal(size=8)[group] + sigma * rng.normal(size=40)
    with pm.Model() as model:
        mean = pm.Normal("a") + pm.Normal("b") * pm.Data("x", x) + pm.HalfNormal("tau") * pm.Normal("z", shape=8)[group]
        pm.Normal("y", mean, pm.HalfNormal("sigma"), observed=y)
    v, z, taus, sigmas = exact_draws(y, fixed, group, rng)
    return model, {"a": v[:, 0], "b": v[:, 1], "z": z, "tau": taus, "sigma": sigmas}


def bym(rng):
    """Areas on a grid with known sampling errors. The truth is fixed."""
    places = np.indices((7, 7)).reshape(2, -1).T
    neighbours = (np.abs(places[:, None] - places).sum(axis=2) == 1).astype(int)
    values, vectors = np.linalg.eigh(np.diag(neighbours.sum(axis=1)) - neighbours)
    basis = vectors[:, 1:] / np.sqrt(values[1:])
    x, errors = np.random.default_rng(0).normal(size=49), np.random.default_rng(1).uniform(0.15, 0.4, 49)
    y = 0.5 + 0.3 * x + 0.5 * basis @ rng.normal(size=48) + 0.6 * rng.normal(size=49) + errors * rng.normal(size=49)
    with pm.Model() as model:
        area = pm.HalfNormal("tau") * pm.Normal("z", shape=49)
        mean = pm.Normal("a") + pm.Normal("b") * pm.Data("x", x) + 0.5 * pm.ICAR("field", W=neighbours) + area
        pm.Normal("y", mean, errors, observed=y)
    v, z, taus, _ = exact_draws(y, np.column_stack([np.ones(49), x, 0.5 * basis]), np.arange(49), rng, errors)
    return model, {"a": v[:, 0], "b": v[:, 1], "field": v[:, 2:] @ basis.T, "z": z, "tau": taus}


def gaussian_process(rng):
    """The truth is drawn from the priors."""
    group, day = np.repeat(np.arange(25), 5), np.random.default_rng(0).integers(20, size=125)
    days, x = np.arange(20.0)[:, None], np.random.default_rng(1).normal(size=125)
    root = np.linalg.cholesky(np.exp(-((days - days.T) ** 2) / 18) + 1e-6 * np.eye(20))
    fixed = np.column_stack([np.ones(125), x, root[day]])
    tau, sigma = np.abs(rng.normal(size=2)).clip(0.05, 2.8)
    y = fixed @ rng.normal(size=22) + tau * rng.normal(size=25)[group] + sigma * rng.normal(size=125)
    with pm.Model() as model:
        f = pm.gp.Latent(cov_func=pm.gp.cov.ExpQuad(1, 3.0)).prior("f", X=days)
        effects = pm.HalfNormal("tau") * pm.Normal("z", shape=25)
        mean = pm.Normal("a") + pm.Normal("b") * pm.Data("x", x) + f[day] + effects[group]
        pm.Normal("y", mean, pm.HalfNormal("sigma"), observed=y)
    v, z, taus, sigmas = exact_draws(y, fixed, group, rng)
    return model, {"a": v[:, 0], "b": v[:, 1], "f_rotated_": v[:, 2:], "z": z, "tau": taus, "sigma": sigmas}


def imputed(rng):
    """A sixth of a standard normal covariate is missing. The truth is fixed."""
    group, t, x = np.repeat(np.arange(30), 5), np.tile(np.arange(5.0) - 2, 30), rng.normal(size=150)
    y = 0.5 + x + 0.3 * t + rng.normal(size=30)[group] + rng.normal(size=150)
    lost = np.arange(150) % 6 == 0
    with pm.Model() as model:
        covariate = pm.Normal("x", observed=np.where(lost, np.nan, x))
        mean = pm.Normal("a") + pm.Normal("b") * covariate + pm.Normal("c") * pm.Data("t", t)
        pm.Normal(
            "y", mean + pm.Normal("u", 0, pm.HalfNormal("tau"), shape=30)[group], pm.HalfNormal("sigma"), observed=y
        )

    def scale(values):
        logs = -len(values) * np.log(SCALES) - (values @ values / SCALES**2 + SCALES**2) / 2
        return SCALES[np.argmax(logs + rng.gumbel(size=len(SCALES)))]

    tau, sigma, rows = 1.0, 1.0, []
    whole = np.column_stack([np.ones(150), x, t, np.eye(30)[group]])
    for _ in range(DRAWS + 50):
        root = np.linalg.cholesky(whole.T @ whole / sigma**2 + np.diag(np.r_[1, 1, 1, np.full(30, tau**-2)]))
        v = np.linalg.solve(root.T, np.linalg.solve(root, whole.T @ y / sigma**2) + rng.normal(size=33))
        rest, precision = (y - whole @ v + v[1] * whole[:, 1])[lost], 1 + (v[1] / sigma) ** 2
        whole[lost, 1] = rng.normal(v[1] * rest / sigma**2 / precision, precision**-0.5)
        tau, sigma = scale(v[3:]), scale(y - whole @ v)
        rows.append((*v[:3], v[3:], whole[lost, 1], tau, sigma))
    return model, dict(
        zip(
            ("a", "b", "c", "u", "x_unobserved", "tau", "sigma"),
            map(np.array, zip(*rows[50:], strict=True)),
            strict=True,
        )
    )


def counts(rng):
    """The clinic of the table of power. The truth is fixed."""
    design = faults.clinic(100, np.random.default_rng(1))
    fit = design.fit("poisson", faults.responses(design, "poisson", {}, rng))
    return fit.source, fit.to_arviz(DRAWS // CHAINS, CHAINS, rng)


def records(name, job, count, options):
    def quiet(k):
        with warnings.catch_warnings(action="ignore"):
            return job(np.random.default_rng([zlib.crc32(name.encode()), k]))

    return pages.records(name, quiet, options.datasets or count, options)


def from_posterior(model, idata, rng):
    report = pmcheck.check(model, idata=idata, route="draws", random_seed=rng, **QUIET)
    first = report.findings[0].kind if report.findings else None
    return {"p": report.p_value, "first": first, "checks": report.table["p_value"].to_dict()}


def sizes(options):
    yield ["correct model", "true parameters", "data sets", "rejected"]
    for name, truth, make in (
        ("eight clusters, informative priors", "from the prior", eight_clusters),
        ("BYM", "fixed", bym),
        ("beside a Gaussian process", "from the prior", gaussian_process),
        ("an imputed covariate", "fixed", imputed),
        ("counts in 100 clusters", "fixed", counts),
    ):

        def job(rng, make=make):
            model, values = make(rng)
            return from_posterior(model, posterior(values) if isinstance(values, dict) else values, rng)

        found = records(make.__name__, job, 100 if make is counts else 300, options)
        yield [name, truth, len(found), f"{np.mean([r['p'] <= 0.05 for r in found]):.3f}"]


def predictive_p(directions):
    """The smallest two-sided posterior predictive p-value of a cause's scores, times their number."""
    shares = np.concatenate([(each.copied > each.drawn).mean(axis=0) for each in directions])
    return min(1.0, 2 * len(shares) * np.minimum(shares, 1 - shares).min())


def power(options):
    yield ["response", "fault", "data sets", "by the fit", "by the draws", "posterior predictive", "same first finding"]
    design = faults.clinic(100, np.random.default_rng(1))
    for family, names in POWER.items():
        for fault in names:

            def job(rng, family=family, fault=fault):
                y = faults.responses(design, family, {fault: 1.1 * faults.STRENGTHS[family][fault]}, rng)
                fit = design.fit(family, y)
                report = pmcheck.check(fit, bootstrap=0, random_seed=rng, **QUIET)
                kept = {}

                def keeping(*arguments):
                    kept.update(from_draws.references_from_draws(*arguments))
                    return kept

                with mock.patch("pmcheck.verdict.sampled.checking.references_from_draws", keeping):
                    drawn = from_posterior(fit.source, fit.to_arviz(DRAWS // CHAINS, CHAINS, rng), rng)
                first = report.findings[0].kind if report.findings else None
                return drawn | {
                    "fit_p": report.p_value,
                    "fit_first": first,
                    "predictive": predictive_p(kept[fault].directions),
                }

            found = records(f"power-{family}-{fault}", job, 20, options)
            rates = (np.mean([r[key] <= 0.05 for r in found]) for key in ("fit_p", "p", "predictive"))
            same = np.mean([r["first"] == r["fit_first"] for r in found if r["first"] and r["fit_first"]])
            yield [family, f"`{fault}`", len(found), *(f"{rate:.2f}" for rate in (*rates, same))]


if __name__ == "__main__":
    pages.main("draws", __doc__, {"sizes": sizes, "power": power}, "draws.md")
