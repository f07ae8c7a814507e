"""The coverage of `sensitivity`'s intervals and of the clusters', for docs/evidence/answers.md.

NumPy draws the responses. For speed each check simulates a quarter as many clusters as by default, and a wider model
is read once for all data sets.
"""

import warnings
import zlib
from functools import cache
from unittest import mock

import numpy as np
import pandas as pd
from scipy import special

import pmcheck
from benchmarks.evidence import pages
from benchmarks.evidence.every_law import LawProfile
from benchmarks.evidence.verdicts import faults
from pmcheck.changes.change import _names
from pmcheck.comparison.comparing import named_families
from pmcheck.conclusions.averages import Regression
from pmcheck.studies.trials import refitted
from pmcheck.verdict.answers.answering import FAMILIES, allowed_models, spanned
from pmcheck.verdict.answers.intervals import Questions
from pmcheck.verdict.answers.models import Candidate, Candidates
from pmcheck.verdict.wider import Widener

CLUSTERS = 60
FAULTS = {
    "shape": ("age", 1.3, 3.0), "heteroscedastic": ("age", 0.44, 0.8), "endogeneity": ("dose", 0.48, 1.2),
    "slope": ("week", 0.31, 0.7), "serial": ("week", 0.175, 0.5), "dispersion": ("dose", 0.105, 0.3),
    "error_variance": ("dose", 0.135, 0.35), "outlier": ("age", 4.2, 9.0), "curve": ("dose", 0.12, 0.25),
    "interaction": ("week", 0.195, 0.4),
}  # fmt: skip
"""The covariate whose average effect is followed, a strength that is found about half of the time, and a plain one."""
LAWS = {
    "normal": lambda n, rng: rng.normal(0, 1.5, n),
    "skewed": lambda n, rng: 1.5 * (rng.exponential(size=n) - 1),
    "two groups": lambda n, rng: 3 * (rng.random(n) < 0.25) - 0.75 + rng.normal(0, 0.6, n),
    "heavy tails": lambda n, rng: rng.standard_t(3, n),
}
_READ = {}


def read_once(widener, rival, sketch, read=Widener._read):
    if rival.depends_on_responses or widener.fit.re_family != "normal":
        return read(widener, rival, sketch)
    key = tuple(widener.fit.parameters.names), repr([(c.kind, _names(c)) for c in rival.changes()])
    if key not in _READ:
        _READ[key] = read(widener, rival, False)
    return _READ[key]


def records(name, job, count, options):
    def quick(k):
        with (
            mock.patch("pmcheck.calibration.pool.CLUSTERS", 4000),
            mock.patch.object(Widener, "_read", read_once),
            warnings.catch_warnings(action="ignore"),
            np.errstate(all="ignore"),
        ):
            return job(np.random.default_rng([zlib.crc32(name.encode()), k]))

    return [record for record in pages.records(name, quick, options.datasets or count, options) if record]


def covers(table, truth):
    return (table["lower"] <= truth) & (truth <= table["upper"])


class Case:
    """The clinic design with some faults. The truth is the regression of the responses' mean over many draws."""

    def __init__(self, strengths, clusters=CLUSTERS):
        self.design = design = faults.clinic(clusters, np.random.default_rng(4))
        self.strengths = strengths
        rng = np.random.default_rng(5)
        self.fit = design.fit("gaussian", self.draw(rng))
        arm, week, dose = map(design.standardised, ("arm", "week", "dose"))
        means = (np.bincount(design.codes, dose) / np.bincount(design.codes))[design.codes]
        further = {"endogeneity": means, "curve": dose**2, "interaction": arm * week}
        columns = Questions(self.fit, {}, 0.95).columns
        held = [column[:, None] for fault, column in further.items() if fault in strengths]
        projector = Regression(self.fit, columns.values(), None, held).projector[: len(columns)]
        self.truth = pd.Series(projector @ np.mean([self.draw(rng) for _ in range(4000)], axis=0), list(columns))[1:]

    def draw(self, rng):
        return faults.responses(self.design, "gaussian", self.strengths, rng)

    def overall(self, rng, names):
        """With several names also the width. Otherwise no more models are fitted once one that passes covers."""
        fit = refitted(self.fit, self.draw(rng))
        candidates = Candidates(fit, named_families(FAMILIES), int(rng.integers(2**32)))
        questions, truth = Questions(fit, {}, 0.95), self.truth[names]
        own = questions.intervals(candidates.written)[0].loc[names]
        record = {"detected": not candidates.written.passes, "written": float(covers(own, truth).mean())}
        first = candidates.mended
        if len(names) == 1 and first.passes and covers(questions.intervals(first)[1].loc[names], truth).all():
            return record | {"overall": 1.0}
        models = allowed_models([first, candidates.written, *candidates.others()])
        found = spanned(questions.intervals(model)[1] for model in dict.fromkeys(models)).loc[names]
        width = (found["upper"] - found["lower"]) / (own["upper"] - own["lower"])
        return record | {"overall": float(covers(found, truth).mean()), "width": float(width.mean())}


def means(found, *keys):
    return [f"{np.mean([record[key] for record in found]):.3f}" for key in keys]


def correct(options):
    case = cache(lambda: Case({}))
    found = records("correct", lambda rng: case().overall(rng, list(case().truth.index)), 400, options)
    yield ["data sets", "as written", "`overall`", "its width, over that as written"]
    yield [len(found), *means(found, "written", "overall", "width")]


def with_faults(options):
    yield ["fault", "effect of", "strength", "data sets", "detected", "as written", "`overall`"]
    for fault, (covariate, *strengths) in FAULTS.items():
        for strength in strengths:
            case = cache(lambda fault=fault, strength=strength: Case({fault: strength}))

            def job(rng, case=case, covariate=covariate):
                return case().overall(rng, [f"beta[{covariate}]"])

            found = records(f"{fault}-{strength}", job, 400, options)
            yield [f"`{fault}`", covariate, strength, len(found), *means(found, "detected", "written", "overall")]


def twelve_clusters(options):
    yield ["response", "fault", "data sets", "as written", "robust", "robust, for the worst effect"]
    design = faults.clinic(12, np.random.default_rng(4), 4, 16)
    for family, strengths in (
        ("gaussian", {}), ("gaussian", {"slope": 0.7}), ("gaussian", {"heteroscedastic": 0.6}),
        ("poisson", {}), ("poisson", {"dispersion": 1.0}), ("bernoulli", {}),
    ):  # fmt: skip

        def draw(rng, family=family, strengths=strengths):
            return faults.responses(design, family, strengths, rng).astype(float)

        rng = np.random.default_rng(5)
        first = design.fit(family, draw(rng))
        questions = Questions(first, {}, 0.95)
        per = design.data["hours"].to_numpy() if family == "poisson" else None
        projector = Regression(first, questions.columns.values(), per).projector[: len(questions.columns)]
        truth = pd.Series(projector @ np.mean([draw(rng) for _ in range(10_000)], axis=0), questions.names)[1:]

        def job(rng, first=first, draw=draw, truth=truth, questions=questions):
            if isinstance(fit := refitted(first, draw(rng)), str):
                return None
            own, robust = (table.reindex(truth.index) for table in questions.intervals(Candidate("", fit, float)))
            return {"written": covers(own, truth).mean(), "robust": covers(robust, truth).tolist()}

        # A few more than 400, since some binary data sets have no estimate.
        found = records(f"twelve-{family}-{'-'.join(strengths)}", job, 410, options)
        worst = np.mean([record["robust"] for record in found], axis=0).min()
        fault = "".join(f"`{name}`" for name in strengths)
        yield [family, fault, len(found), *means(found, "written", "robust"), f"{worst:.3f}"]


def every_law(options):
    yield ["response", "effects", "data sets", "within clusters", "between clusters"]
    g, t = np.repeat(np.arange(100), 6), np.tile(np.linspace(-1, 1, 6), 100)
    data = pd.DataFrame({"g": g, "t": t, "arm": g % 2})
    truth = {"beta[t]": -0.8, "beta[arm]": 0.6}
    for family, law in (("bernoulli", "normal"), ("bernoulli", "two groups"), ("gaussian", "skewed")):

        def draw(rng, family=family, law=law):
            eta = -0.8 * t + 0.6 * (g % 2) + LAWS[law](100, rng)[g]
            return eta + rng.normal(0, 1.5, len(g)) if family == "gaussian" else rng.binomial(1, special.expit(eta))

        first = pmcheck.fit(
            pmcheck.from_formula("y ~ t + arm + (1 | g)", data.assign(y=draw(np.random.default_rng(0))), family)
        )

        def job(rng, first=first, draw=draw):
            profile = LawProfile(refitted(first, 1.0 * draw(rng)))
            ends = {name: profile.interval({name: 1.0}, 0.95)[1:] for name in truth}
            return {name: None if np.isnan(low) else low <= truth[name] <= high for name, (low, high) in ends.items()}

        found = records(f"every-law-{family}-{law.replace(' ', '-')}", job, 400, options)
        shares = [np.mean([r[name] for r in found if r[name] is not None]) for name in truth]
        yield [family, law, len(found), *(f"{share:.3f}" for share in shares)]


def clusters(options):
    yield ["effects", "fitted as", "data sets", "coverage", "in the most extreme tenth", "error there"]
    rng = np.random.default_rng(0)
    g = np.repeat(np.arange(100), rng.integers(2, 7, 100))
    data = pd.DataFrame({"g": g, "x": rng.normal(size=len(g))})
    for law, names in (
        ("normal", ["normal"]),
        ("two groups", ["normal", "mixture(2)"]),
        ("heavy tails", ["normal", "t"]),
    ):

        def draw(rng, law=law):
            effects = LAWS[law](100, rng)
            return effects, data["x"].to_numpy() + effects[g] + rng.normal(0, 1.5, len(g))

        model = pmcheck.from_formula("y ~ x + (1 | g)", data.assign(y=draw(np.random.default_rng(1))[1]))
        for family in names:
            first = pmcheck.fit(model, re_family=family)

            def job(rng, first=first, draw=draw):
                effects, y = draw(rng)
                if not (fit := first.refit(y)).converged:
                    return None
                with mock.patch("pmcheck.bayes.predictive.THETAS", {"response": 60}):
                    table = fit.cluster_effects(random_seed=rng)
                inside, far = covers(table, effects).to_numpy(), np.argsort(np.abs(effects))[-10:]
                errors = table["estimate"].to_numpy() - effects
                return {"all": inside.mean(), "far": inside[far].mean(), "error": np.mean(errors[far] ** 2) ** 0.5}

            found = records(f"clusters-{law.replace(' ', '-')}-{family.partition('(')[0]}", job, 400, options)
            yield [law, f"`{family}`", len(found), *means(found, "all", "far", "error")]


if __name__ == "__main__":
    tables = (correct, with_faults, twelve_clusters, every_law, clusters)
    pages.main("answers", __doc__, {table.__name__: table for table in tables}, "answers.md")
