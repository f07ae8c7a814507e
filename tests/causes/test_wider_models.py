"""Each wider model against the same model written by hand, or against SciPy on a dense grid."""

import numpy as np
import pymc as pm
import pytest
from scipy import special, stats

import pmcheck
from benchmarks.evidence.verdicts import faults
from models import sleepstudy_ar1

GRID = np.linspace(-7, 7, 141)
pytestmark = pytest.mark.filterwarnings("ignore::pmcheck.PmcheckWarning")


def simulated(family, strengths, make=faults.clinic, clusters=80, seed=0):
    rng = np.random.default_rng(seed)
    design = make(clusters, rng)
    return design, faults.responses(design, family, strengths, rng)


def on_grid(design, p, log_density):
    """The log-likelihood of `y ~ group + w + t + x + (1 | id)` on the trial design, whose rows are in order."""
    data = design.data
    eta = p["beta[Intercept]"] + sum(p[f"beta[{name}]"] * data[name].to_numpy() for name in ("group", "w", "t", "x"))
    rows = log_density(eta[:, None] + p["sd_id"] * GRID).reshape(-1, 6, len(GRID)).sum(axis=1)
    return special.logsumexp(rows + stats.norm.logpdf(GRID), axis=1, b=GRID[1] - GRID[0]).sum()


def trial_fit(design, y, family, response="y"):
    return pmcheck.fit(
        pmcheck.from_formula(f"{response} ~ group + w + t + x + (1 | id)", design.data.assign(y=y), family)
    )


def mended(quick_check, fit, kind):
    """The wider model's own fit, which must gain what the finding says, and be one that can be checked again."""
    first = quick_check(fit, kind, small_pool=True).findings[0]
    wider = pmcheck.fit(first.to_model())
    assert wider.loglik - fit.loglik == pytest.approx(first.gain, abs=0.01)
    assert 0 <= quick_check(wider, "gradient").p_value <= 1  # withheld unless its draws follow its density
    return first, wider


@pytest.mark.parametrize(
    ("family", "fault", "strength", "formula"),
    [
        ("gaussian", "curve", 0.5, "dose + I(dose^2) + (1 | patient)"),
        ("bernoulli", "interaction", 0.8, "dose + arm:week + (1 | patient)"),
        ("gaussian", "endogeneity", 1.0, "dose + ave(dose, patient) + (1 | patient)"),
        ("poisson", "slope", 0.8, "dose + offset(log(hours)) + (week | patient)"),
        ("poisson", "offset", 1.0, "dose + offset(log(hours)) + I(log(hours)) + (1 | patient)"),
        ("gaussian", "correlation", 0.9, "dose_centred + (dose_centred | patient)"),
    ],
)
@pytest.mark.slow
def test_the_formula_and_the_model_are_the_same(quick_check, family, fault, strength, formula):
    design, y = simulated(family, {fault: strength})
    first, wider = mended(quick_check, design.fit(family, y, fault), fault)
    assert (first.covariate, first.formula) == (design.covariate(fault), f"y ~ arm + age + week + {formula}")
    data = design.data.assign(y=y, dose_centred=design.data["dose"] - design.data["dose"].mean())
    assert pmcheck.fit(pmcheck.from_formula(first.formula, data, family)).loglik == pytest.approx(
        wider.loglik, abs=0.01
    )


def test_a_natural_spline_is_rs(quick_check):
    """Its span is that of the natural cubic splines through values at the knots."""
    from scipy.interpolate import CubicSpline

    design, y = simulated("gaussian", {})
    week = design.data["week"].to_numpy()
    fit = design.fit("gaussian", y + 9 * np.sin(week / 6))
    first, wider = mended(quick_check, fit, "curve")
    assert first.formula == "y ~ arm + age + dose + ns(week, 4) + (1 | patient)"
    basis = CubicSpline(np.quantile(week, np.linspace(0, 1, 5)), np.eye(5), bc_type="natural")(week)
    data = design.data.assign(y=y + 9 * np.sin(week / 6), **{f"s{k}": basis[:, k] for k in range(1, 5)})
    by_hand = pmcheck.fit(pmcheck.from_formula("y ~ arm + age + dose + s1 + s2 + s3 + s4 + (1 | patient)", data))
    assert wider.loglik == pytest.approx(by_hand.loglik, abs=1e-4)


@pytest.mark.parametrize(
    ("family", "fault", "strength", "wider_family"),
    [
        ("poisson", "zeros", 0.2, "zero_inflated_poisson"),
        ("negativebinomial", "zeros", 0.3, "zero_inflated_negativebinomial"),
        ("poisson", "dispersion", 1.2, "negativebinomial"),
        ("gaussian", "dispersion", 0.3, "t"),
    ],
)
@pytest.mark.slow
def test_another_likelihood_is_the_one_that_the_advice_names(quick_check, family, fault, strength, wider_family):
    strengths = {"dispersion": 0.7} | {fault: strength} if family == "negativebinomial" else {fault: strength}
    design, y = simulated("gaussian" if family == "gaussian" else "poisson", strengths, faults.trial, 150)
    first, wider = mended(quick_check, trial_fit(design, y, family), fault)
    change = "ziformula = ~ 1" if fault == "zeros" else f"family = {wider_family}"
    assert first.advice.endswith(f"y ~ group + w + t + x + (1 | id), {change}")
    assert wider.loglik == pytest.approx(trial_fit(design, y, wider_family).loglik, abs=0.01)


def test_ar1_errors_are_the_multivariate_normals(quick_check, formula_fit):
    first, wider = mended(quick_check, formula_fit("sleepstudy", "Reaction ~ Days + (1|Subject)"), "serial")
    dense = pmcheck.fit(sleepstudy_ar1.model())
    assert wider.loglik == pytest.approx(dense.loglik, abs=1e-3)
    assert first.size["correlation"] == pytest.approx(dense.params["rho"], abs=1e-3)
    assert "serial" in quick_check(wider, "serial").skipped


@pytest.mark.parametrize("family", ["t", "lognormal"])
@pytest.mark.slow
def test_ar1_errors_of_other_laws(quick_check, family):
    design, y = simulated("gaussian", {"serial": 0.7}, faults.trial)
    y = y + 4 * np.random.default_rng(1).standard_t(2, len(y)).clip(-12, 12) * (family == "t")
    p = (wider := mended(quick_check, trial_fit(design, y, family), "serial")[1]).params
    own = (np.log(y) if family == "lognormal" else y)[:, None]

    def log_density(eta):
        residual, has_one = before(own - eta)
        scale = p["sigma"] * np.sqrt(1 - has_one * p["rho"] ** 2)
        return stats.t.logpdf(own, p.get("nu", 1e12), eta + p["rho"] * has_one * residual, scale)

    jacobian = own.sum() * (family == "lognormal")
    assert wider.loglik == pytest.approx(on_grid(design, p, log_density) - jacobian, abs=0.02)


def before(values):
    """Each row's predecessor among six, and whether it has one."""
    return np.roll(values, 1, axis=0), (np.arange(len(values)) % 6 > 0)[:, None]


@pytest.mark.slow
def test_counts_given_the_row_before(quick_check):
    design, y = simulated("poisson", {"serial": 1.4}, faults.trial, 150)
    p = (wider := mended(quick_check, trial_fit(design, y, "poisson"), ["serial", "dispersion"])[1]).params

    def log_density(eta):
        ratio, has_one = before((p["alpha"] + y[:, None]) / (p["alpha"] + np.exp(eta)))
        mean = np.exp(eta) * ratio ** (p["rho"] * has_one)
        return stats.nbinom.logpmf(y[:, None], p["alpha"], p["alpha"] / (p["alpha"] + mean))

    assert wider.loglik == pytest.approx(on_grid(design, p, log_density), abs=0.01)


def test_binary_rows_given_the_row_before(quick_check):
    design, y = simulated("bernoulli", {"serial": 3}, faults.trial, 300)
    p = (wider := mended(quick_check, trial_fit(design, y, "bernoulli"), "serial")[1]).params

    def log_density(eta):
        residual, has_one = before(y[:, None] - special.expit(eta))
        return special.log_expit((2 * y[:, None] - 1) * (eta + p["b_previous"] * has_one * residual))

    assert wider.loglik == pytest.approx(on_grid(design, p, log_density), abs=0.01)


@pytest.mark.parametrize("kept", [0, 0.2])
def test_counts_with_too_few_zeros(quick_check, kept):
    rng = np.random.default_rng(2)
    design = faults.trial(150, rng)
    draws = rng.poisson(np.exp(0.2 + 0.5 * rng.normal(size=150)[design.codes]), size=(400, 900))
    y = np.take_along_axis(draws, ((draws > 0) | (rng.random(draws.shape) < kept)).argmax(axis=0)[None], 0)[0]
    first, wider = mended(quick_check, trial_fit(design, y, "poisson"), "zeros")
    share = wider.params.get("zeros_kept", 0)

    def log_density(eta):
        law = stats.poisson(np.exp(eta))
        return law.logpmf(y[:, None]) + np.log(np.where(y == 0, share, 1))[:, None] - np.log1p((share - 1) * law.pmf(0))

    assert ("pm.Truncated" in first.advice) == (kept == 0)
    assert wider.loglik == pytest.approx(on_grid(design, wider.params, log_density), abs=0.01)


@pytest.mark.parametrize("family", ["poisson", "negativebinomial"])
@pytest.mark.slow
def test_counts_that_vary_too_little(quick_check, family):
    rng = np.random.default_rng(3)
    design = faults.trial(80, rng)
    y = rng.binomial(6, special.expit(0.7 * rng.normal(size=80)[design.codes]))
    first, wider = mended(quick_check, trial_fit(design, y, family), "dispersion")
    nu = wider.params["nu"]

    def log_density(eta):
        terms = nu * (np.arange(60) * eta[..., None] - special.gammaln(np.arange(60) + 1))
        return nu * (y[:, None] * eta - special.gammaln(y[:, None] + 1)) - special.logsumexp(terms, axis=-1)

    assert "vary less" in first.description and "NegativeBinomial" not in first.advice
    assert wider.loglik == pytest.approx(on_grid(design, wider.params, log_density), abs=0.02)


@pytest.mark.slow
def test_overdispersed_proportions_get_a_beta_binomial(quick_check):
    rng = np.random.default_rng(4)
    design = faults.trial(80, rng)
    chance = special.expit(rng.normal(size=80)[design.codes])
    y = rng.binomial(20, rng.beta(6 * chance, 6 * (1 - chance)))
    first, wider = mended(quick_check, trial_fit(design, y, "binomial", "cbind(y, 20 - y)"), "dispersion")
    kappa = wider.params["kappa"]

    def log_density(eta):
        return stats.betabinom.logpmf(y[:, None], 20, kappa * special.expit(eta), kappa * special.expit(-eta))

    assert "BetaBinomial" in first.advice and "NegativeBinomial" not in first.advice
    assert wider.loglik == pytest.approx(on_grid(design, wider.params, log_density), abs=0.01)


def by_hand(design, y, effect_scale=lambda: 1, error_scale=lambda: 1, extra=lambda: 0):
    """Centred effects and a precision, where the formula has neither."""
    x = {name: design.data[name].to_numpy(float) for name in ("group", "w", "t", "x")}
    with pm.Model(coords={"id": range(design.codes.max() + 1)}) as model:
        u = pm.Normal("u", 0, pm.HalfNormal("sd", 20) * effect_scale(), dims="id")
        mean = pm.Normal("a", 120, 50) + sum(pm.Normal(f"b_{k}", 0, 20) * pm.Data(k, v) for k, v in x.items())
        tau = pm.Gamma("tau", 1, 50)
        pm.Normal(
            "y", pm.Deterministic("mean", mean + u[design.codes] + extra()), tau=tau / error_scale() ** 2, observed=y
        )
    return model


@pytest.mark.parametrize("fault", ["heteroscedastic", "error_variance", "outlier", "curve"])
@pytest.mark.slow
def test_a_model_that_was_written_by_hand(quick_check, fault):
    design, y = simulated("gaussian", {fault: 12 if fault == "outlier" else 0.6}, faults.trial)
    data = design.data
    source = by_hand(design, y)
    first, wider = mended(quick_check, pmcheck.fit(source), fault)
    change = {
        "heteroscedastic": {"effect_scale": lambda: pm.math.exp(pm.Normal("g") * data["w"].to_numpy()[::6])},
        "error_variance": {"error_scale": lambda: pm.math.exp(pm.Normal("g") * data["group"].to_numpy())},
        "outlier": {"extra": lambda: pm.Normal("g") * (data["id"].astype(str) == first.clusters[0]).to_numpy(float)},
        "curve": {"extra": lambda: pm.Normal("g") * data["x"].to_numpy() ** 2},
    }[fault]
    assert first.covariate == design.covariate(fault) and first.formula is None
    assert wider.loglik == pytest.approx(pmcheck.fit(by_hand(design, y, **change)).loglik, abs=1e-3)
    model = first.to_model()
    assert set(source.named_vars) < set(model.named_vars) and model.coords["id"] == source.coords["id"]
    assert len(source.free_RVs) == 8


@pytest.mark.slow
def test_a_scale_for_each_cluster(quick_check):
    design, y = simulated("gaussian", {}, faults.trial)
    y = y + 12 * np.exp(0.7 * np.random.default_rng(5).normal(size=80))[design.codes] * np.random.default_rng(6).normal(
        size=480
    )
    first, wider = mended(quick_check, pmcheck.fit(by_hand(design, y)), "error_variance")

    def own_scale():
        return pm.math.exp(pm.Normal("v", 0, pm.HalfNormal("g"), dims="id")[design.codes])

    assert (first.covariate, first.grouping) == (None, "id")
    assert wider.loglik == pytest.approx(pmcheck.fit(by_hand(design, y, error_scale=own_scale)).loglik, abs=0.01)


@pytest.mark.parametrize(("law", "cdf"), [(pm.OrderedLogistic, special.expit), (pm.OrderedProbit, special.ndtr)])
@pytest.mark.slow
def test_cut_points_that_move(quick_check, law, cdf):
    design, y = simulated("ordinal", {"thresholds": 0.5}, faults.trial)
    w = design.data["w"].to_numpy()
    with pm.Model():
        cuts = pm.Normal("cuts", [-1, 0, 1], 3, transform=pm.distributions.transforms.ordered)
        eta = pm.Normal("b") * pm.Data("w", w) + pm.Normal("u", 0, pm.HalfNormal("sd"), shape=80)[design.codes]
        law("y", eta, cuts, observed=y, compute_p=False)
        first, wider = mended(quick_check, pmcheck.fit(), "thresholds")
    p = wider.params
    growth = np.exp(np.outer(w - w.mean(), [0, p["b_gap_1_w"], p["b_gap_2_w"]]))
    inner = (np.diff(p.filter(like="cuts[").to_numpy(), prepend=0) * growth).cumsum(axis=1)
    edges = np.column_stack([np.full(480, -np.inf), inner, np.full(480, np.inf)])
    low, high = (edges[np.arange(480), y + k, None] - p["b"] * w[:, None] - p["sd"] * GRID for k in (0, 1))
    with np.errstate(divide="ignore"):
        rows = np.log(cdf(high) - cdf(low)).reshape(80, 6, -1).sum(axis=1) + stats.norm.logpdf(GRID)
    assert first.covariate == "w"
    assert wider.loglik == pytest.approx(special.logsumexp(rows, axis=1, b=GRID[1] - GRID[0]).sum(), abs=0.01)


def test_a_probit_coefficient_keeps_its_sign_and_scale(quick_check):
    design, y = simulated("bernoulli", {"curve": 0.7}, faults.trial, 150)
    data = design.data.assign(y=y)
    first = quick_check(pmcheck.from_formula("y ~ x + (1 | id)", data, "bernoulli", "probit"), "curve").findings[0]
    wider = pmcheck.fit(pmcheck.from_formula("y ~ x + I(x^2) + (1 | id)", data, "bernoulli", "probit"))
    assert first.size["coefficient"] == pytest.approx(wider.params["beta[I(x^2)]"], rel=1e-3)


def test_under_another_family(quick_check):
    design, y = simulated("gaussian", {"interaction": 0.5, "shape": 2}, faults.trial)
    data = design.data.assign(y=y)
    fit = pmcheck.fit(pmcheck.from_formula("y ~ group + t + (1 | id)", data), re_family="t(5)")
    first = quick_check(fit, "interaction").findings[0]
    wider = pmcheck.fit(pmcheck.from_formula(first.formula, data), re_family="t(5)")
    assert first.gain == pytest.approx(wider.loglik - fit.loglik, abs=0.01) and "re_z" in first.to_model().named_vars


def test_a_bambi_model(quick_check):
    bambi = pytest.importorskip("bambi")
    design, y = simulated("gaussian", {"interaction": 0.5})
    data = design.data.assign(y=y)
    first, wider = mended(quick_check, pmcheck.fit(bambi.Model("y ~ arm + week + (1 | patient)", data)), "interaction")
    assert (first.covariate, first.formula) == ("arm:week", "y ~ arm + week + arm:week + (1 | patient)")
    assert wider.loglik == pytest.approx(pmcheck.fit(bambi.Model(first.formula, data)).loglik, abs=1e-3)


@pytest.mark.usefixtures("uncompiled")
@pytest.mark.slow
def test_a_wider_model_can_be_sampled_and_predicts(quick_check, formula_fit):
    """PyMC's NUTS takes a few steps along its gradient. The posterior comes sooner with the effects integrated out."""
    first = quick_check(formula_fit("sleepstudy", "Reaction ~ Days + (1|Subject)"), "serial").findings[0]
    with first.to_model():
        step = pm.NUTS(max_treedepth=2, early_max_treedepth=2)
        own = pm.sample(5, tune=15, chains=1, step=step, random_seed=1, compute_convergence_checks=False)
        idata = pmcheck.fit().sample(150, 150, 1, cores=1, random_seed=1)
        predicted = pm.sample_posterior_predictive(own, progressbar=False)["posterior_predictive"]["Reaction"]
    assert np.ptp(own["posterior"]["rho"].values) > 0 and predicted.shape == (1, 5, 180)
    rho = idata["posterior"]["rho"]
    assert abs(float(rho.mean()) - first.size["correlation"]) < float(rho.std())


def test_data_that_changed_after_the_fit_are_not_mixed_in(quick_check):
    design, y = simulated("gaussian", {"curve": 0.6}, faults.trial)
    model = by_hand(design, y)
    fit = pmcheck.fit(model)
    pm.set_data({"x": np.zeros(480)}, model=model)
    first = quick_check(fit, "curve").findings[0]
    assert np.isnan(first.gain)
    for refused in (first.to_model, fit.to_model):
        with pytest.raises(pmcheck.PmcheckError, match="data have changed"):
            refused()
