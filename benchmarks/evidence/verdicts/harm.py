"""Whether `mend` makes the answer worse: an average effect as written, as mended, and under the true model.

NumPy draws the responses, and the true average effect is the regression of their mean over many draws.
"""

import numpy as np
from scipy import special

import pmcheck
from benchmarks.evidence.verdicts import faults
from pmcheck.conclusions.averages import Regression, exposure, own_columns, projected_means, tail_left_out
from pmcheck.conclusions.contrasts import fixed_effects

CLUSTERS = 100
AIM = 0.88
"""The least coverage after mending."""
TRUTH_DRAWS = 3000
RIGHT = "arm + age + week + dose + (1 | patient)"


def _noisy(eta, rng):
    return eta + rng.normal(size=len(eta))


LAWS = {
    "lognormal": (lambda eta, rng: 30 * np.exp(0.5 * _noisy(eta, rng)), "y", "lognormal"),
    "gamma": (lambda eta, rng: rng.gamma(3, 8 * np.exp(0.5 * eta)), "y", "gamma(log)"),
    "beta": (lambda eta, rng: rng.beta(*15 * special.expit([0.7 * eta + 1, -0.7 * eta - 1])), "y", "beta"),
    "Poisson": (lambda eta, rng: rng.poisson(np.exp(0.7 + 0.6 * eta)), "y", "poisson"),
    "negative binomial": (lambda eta, rng: rng.poisson(rng.gamma(2, np.exp(1 + 0.6 * eta) / 2)), "y", "negbin"),
    "binomial": (lambda eta, rng: rng.binomial(20, special.expit(1 + 0.8 * eta)), "cbind(y, 20 - y)", "binomial"),
    "ordinal": (lambda eta, rng: 1 + np.digitize(eta + rng.logistic(size=len(eta)), [-3, -2, -0.8, 1]), "y", "ordinal"),
    "a ceiling": (lambda eta, rng: np.minimum(50 + 9 * _noisy(eta, rng), 60), "censored(y, upper = 60)", "gaussian"),
    "a hurdle": (
        lambda eta, rng: rng.gamma(3, 8 * np.exp(0.5 * eta)) * (rng.random(len(eta)) > 0.3), "y", "hurdle_gamma(log)",
    ),
}  # fmt: skip
"""From the predictor to responses, and the true model's left side and family. All are fitted as normal."""
NORMAL = {
    "normal, and positive": lambda eta, rng: 70 + 9 * _noisy(eta, rng),
    "normal, and rounded": lambda eta, rng: np.round(14 + 2 * _noisy(eta, rng)),
}

_SLOPE = RIGHT.replace("1 |", "week |")
_RATES = f"y ~ {RIGHT} + offset(log(hours))"
FAULTS = {
    "shape": ("gaussian", {"shape": 2.5}, None),
    "heteroscedastic": ("gaussian", {"heteroscedastic": 0.6}, None),
    "endogeneity": ("gaussian", {"endogeneity": 1.0}, f"y ~ {RIGHT} + ave(dose, patient)"),
    "slope": ("gaussian", {"slope": 0.7}, f"y ~ {_SLOPE}"),
    "correlation": ("gaussian", {"correlation": 0.9}, f"y ~ {RIGHT.replace('1 |', 'dose |')}"),
    "serial": ("gaussian", {"serial": 0.5}, None),
    "dispersion": ("poisson", {"dispersion": 1.0}, f"{_RATES}, family = negbin"),
    "zeros": ("poisson", {"zeros": 0.15}, f"{_RATES}, family = zip"),
    "error_variance": ("gaussian", {"error_variance": 0.4}, f"y ~ {RIGHT}, dispformula = ~ arm"),
    "outlier": ("gaussian", {"outlier": 10.0}, None),
    "curve": ("gaussian", {"curve": 0.25}, f"y ~ {RIGHT} + I(dose^2)"),
    "interaction": ("gaussian", {"interaction": 0.4}, f"y ~ {RIGHT} + arm:week"),
    "link": ("gaussian", {"link": 0.35}, None),
    "offset": ("poisson", {"offset": 0.6}, f"{_RATES} + I(log(hours))"),
    "thresholds": ("ordinal", {"thresholds": 0.5}, None),
    "slope and curve": ("gaussian", {"slope": 0.7, "curve": 0.25}, f"y ~ {_SLOPE} + I(dose^2)"),
    "serial and error_variance": ("gaussian", {"serial": 0.5, "error_variance": 0.4}, None),
    "dispersion and zeros": ("poisson", {"dispersion": 1.0, "zeros": 0.15}, f"{_RATES}, family = zinb"),
}  # fmt: skip
"""Each plain fault's family and strengths, and the true model where a formula can say it."""


class Case:
    """One truth on the clinic design. `draw` gives responses, and `true_model` is a formula with its family."""

    def __init__(self, name):
        self.design = design = faults.clinic(CLUSTERS, np.random.default_rng(2))
        self.family, self.strengths, self.true_model = FAULTS.get(name, ("gaussian", {}, None))
        self.law = NORMAL.get(name)
        if name in LAWS:
            self.law, left, family = LAWS[name]
            self.true_model = f"{left} ~ {RIGHT}, family = {family}"
        self.fixed = sum(
            b * design.standardised(column)
            for b, column in ((0.3, design.arm), (0.4, design.age), (-0.4, design.time), (0.5, design.dose))
        )
        rng = np.random.default_rng(3)
        self.means = np.mean([self.draw(rng) for _ in range(TRUTH_DRAWS)], axis=0)

    def draw(self, rng):
        if self.law is None:
            return faults.responses(self.design, self.family, self.strengths, rng)
        return self.law(self.fixed + 0.8 * rng.normal(size=CLUSTERS)[self.design.codes], rng)

    def __call__(self, rng):
        """The error and the standard error of the dose's average effect, under each model; and the steps."""
        y = self.draw(rng)
        fit = self.design.fit(self.family, y, next(iter(self.strengths), None))
        mending = pmcheck.mend(fit, random_seed=rng, cores=1, progressbar=False)
        own = own_columns(fit, fixed_effects(fit.hierarchy))
        target = next(name for name in own if "dose" in name)
        place = [list(own).index(target)]
        projector = Regression(fit, own.values(), exposure(fit), self._held()).projector[place]
        truth = float(projector[0] @ self.means)
        row = mending.impact.loc[target]
        found = {model: [row[model] - truth, row[f"{model}_se"]] for model in ("written", "mended")}
        if self.true_model:
            model = pmcheck.from_formula(self.true_model, self.design.data.assign(y=y), self.family)
            true = pmcheck.fit(model, progressbar=False)
            values, covariance = projected_means(true, projector, tail_left_out([true]))
            found["true"] = [float(values[0]) - truth, float(np.sqrt(covariance[0, 0]))]
        return found | {"truth": truth, "steps": [[f.kind, f.weighed.rival.label] for f in mending.findings]}

    def _held(self):
        """The true model's further terms. With them fixed, the effect is the mean slope, and that within patients."""
        dose = self.design.standardised(self.design.dose)
        means = (np.bincount(self.design.codes, dose) / np.bincount(self.design.codes))[self.design.codes]
        columns = {"endogeneity": means, "curve": dose**2, "link": self.fixed**2}
        return [column[:, None] for fault, column in columns.items() if fault in self.strengths]


def coverage(found, model):
    error, se = np.array([record[model] for record in found], dtype=float).T
    return np.mean(np.abs(error) < 1.96 * se)


def cells(found):
    """For each model the bias, as a share of the true effect, and the coverage of the 95% interval."""
    for model in ("written", "mended", "true"):
        if model not in found[0]:
            yield "–"
            continue
        bias = np.mean([record[model][0] for record in found]) / found[0]["truth"]
        yield f"{bias:+z.0%}, {coverage(found, model):.2f}"
