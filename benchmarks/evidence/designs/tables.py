"""The tables of docs/evidence/papers.md. Each takes `run(design, *arguments, **options of study)` and yields rows."""

import itertools
import math

import numpy as np

import pmcheck
from benchmarks.evidence.designs import alonso, angel, drikvandi, huang, lin, published, sizes
from models import toenail

FAMILIES = {"bernoulli": "binary", "poisson": "Poisson", "gaussian": "Gaussian"}
SIZE_CELLS = list(itertools.product(FAMILIES, (30, 100, 500)))
LAWS = ("normal", "chi-squared", "lognormal", "F")
TOENAIL_FAMILIES = [
    "normal", "t(5)", "uniform", "chisquare(5)", "exponential", "lognormal(1)", "mixture(2)", "mixture(3)", "snp(1)",
    "snp(2)", "npmle",
]  # fmt: skip


def row(study, check, calibration):
    key = "given", check, calibration
    return study.table.loc[key] if key in study.table.index else None


def rate(found):
    return "–" if found is None else f"{found.rate:.3f}"


def size(found):
    """Bold if the whole 95% interval lies outside 3% to 7%."""
    return rate(found) if found is None or (found.upper >= 0.03 and found.lower <= 0.07) else f"**{rate(found)}**"


def differs(found, theirs, n, warp=False):
    """Whether two rates differ at the 1% level, allowing for the Monte Carlo error of both."""
    both = (found.rate * found.n + theirs * n) / (found.n + n)
    ours = both * (1 - both) / found.n
    if warp:  # its interval also holds the error of the critical value
        ours = max(ours, ((found.upper - found.lower) / 3.92) ** 2)
    return abs(found.rate - theirs) > 2.576 * math.sqrt(ours + both * (1 - both) / n) + 5e-4


def beside(study, check, calibration, theirs, n, digits=3):
    """Our rate, the paper's from `n` data sets in brackets, and a dagger if they differ."""
    found = row(study, check, calibration)
    mark = "†" if found is not None and differs(found, theirs, n, calibration == "warp-speed") else ""
    return f"{rate(found)} ({theirs:.{digits}f}){mark}"


def failed(*studies):
    return sum(int(study.failures["datasets"].sum()) for study in studies)


def size_study(run, family, clusters):
    return run(sizes.design, family, clusters, n_datasets=1000 if (family, clusters) == ("bernoulli", 100) else 500)


def _sizes(run, calibration):
    studies = [size_study(run, *cell) for cell in SIZE_CELLS]
    yield ["check", *(f"{FAMILIES[family]} {clusters}" for family, clusters in SIZE_CELLS)]
    for check in sizes.PAPERS_CHECKS:
        yield [f"`{check}`", *(size(row(study, check, calibration)) for study in studies)]
    yield ["data sets", *(study.n_datasets - failed(study) for study in studies)]


def sizes_without_refits(run):
    return _sizes(run, "large-sample")


def sizes_with_refits(run):
    return _sizes(run, "warp-speed")


def sizes_optional(run):
    cells = list(itertools.product(FAMILIES, (30, 100)))

    def components(absent, bootstrap):
        return [run(sizes.components, *cell, absent, bootstrap, n_datasets=1000) for cell in cells]

    checks = [run(sizes.optional, *cell) for cell in cells]
    yield ["test", "refits", *(f"{FAMILIES[family]} {clusters}" for family, clusters in cells)]
    for refits, bootstrap, how in (("no", 0, "large-sample"), ("yes", "warp", "warp-speed")):
        intercept, slope = components("intercept", bootstrap), components("slope", bootstrap)
        rows = [(f"`{name}`", name, checks) for name in ("reconstruction", "conditional", "efendi")]
        rows += [(f"`{name}`", name, intercept) for name in ("global", "global_corrected")]
        rows += [("an intercept's variance", "z_cluster", intercept), ("a slope's variance", "z_cluster[t]", slope)]
        for label, name, studies in rows:
            found = [row(study, name, how) for study in studies]
            if any(cell is not None for cell in found):
                yield [label, refits, *map(size, found)]


def shapiro_wilk(run):
    yield ["responses", "30 clusters", "100 clusters", "500 clusters"]
    for family, name in FAMILIES.items():
        yield [name, *(rate(row(size_study(run, family, n), "shapiro_wilk", "extra")) for n in (30, 100, 500))]
    studies = (run(drikvandi.predicted_effects, n) for n in (30, 100, 500))
    yield ["binary, Drikvandi's design", *(rate(row(study, "shapiro_wilk", "extra")) for study in studies)]


def alonso_2(run):
    yield ["true law", "variance", "clusters", "SET", "MIMT", "SET, bootstrap", "MIMT, bootstrap", "left out"]
    for (law, variance), printed in published.ALONSO_2.items():
        for clusters in (100, 200, 500) if variance == 4 else (200,):
            k = published.ALONSO_CLUSTERS.index(clusters)
            warp = variance == 4 and k < 3
            study = run(alonso.table2, law, variance, clusters, bootstrap="warp" if warp else 0)
            cells = [beside(study, c, "published", p, 500) for c, p in zip(("set", "mimt"), printed[k], strict=True)]
            pairs = zip(("set", "mimt"), published.ALONSO_2_BOOTSTRAP[law][k], strict=True) if warp else ()
            refits = [beside(study, check, "warp-speed", p, 250) for check, p in pairs] or ["", ""]
            yield [law, variance, clusters, *cells, *refits, failed(study)]


def alonso_3(run):
    yield ["fault", "σ₁ or ρ", "σ₀ or σ", "SET", "MIMT", "SET, to 1.25", "MIMT, to 1.25", "left out"]
    firsts = {"variance": (1.0, 2.0), "slope": (0.5, 1.0), "serial": (0.5, 0.9)}
    settings = [(fault, first, second) for fault in firsts for first in firsts[fault] for second in (1, 2)]
    settings.insert(settings.index(("slope", 1.0, 2)) + 1, ("slope", 1.0, 3))
    for fault, first, second in settings:
        studies = [run(alonso.table3, fault, first, second, *times) for times in ((), (500, 1.25))]
        printed = list(zip(("set", "mimt"), published.ALONSO_3[fault, first][second], strict=True))
        cells = [beside(study, check, "published", p, 500) for study in studies for check, p in printed]
        yield [fault, first, second, *cells, failed(*studies)]


def drikvandi_1(run):
    checks = {"T": "extra", "T*": "extra", "determinant_trace": "published", "conditional": "published"}
    yield ["true law", "clusters", "T", "T\\*", "determinant-trace", "D", "left out"]
    for law, (k, clusters) in itertools.product(LAWS, enumerate(published.DRIKVANDI_1_CLUSTERS[:2])):
        study = run(drikvandi.table1, law, clusters, 10)
        cells = [beside(study, c, how, published.DRIKVANDI_1[law, c][2 * k], 1000) for c, how in checks.items()]
        yield [law, clusters, *cells, failed(study)]


def _drikvandi_2(law, check, clusters):
    return published.DRIKVANDI_2[law, check][2 * published.DRIKVANDI_2_CLUSTERS.index(clusters)]


def drikvandi_2_row(run, law, clusters):
    count = 2000 if (law, clusters) == ("chi-squared", 30) else 500
    study = run(drikvandi.table2, law, clusters, 10, bootstrap="warp", n_datasets=count)
    cells = [beside(study, c, "warp-speed", _drikvandi_2(law, c, clusters), 1000) for c in ("gradient", "efendi")]
    return [law, clusters, *cells, failed(study)]


def drikvandi_2(run):
    yield ["true law", "clusters", "T", "E", "left out"]
    for law, clusters in itertools.product(LAWS, (30, 100)):
        yield drikvandi_2_row(run, law, clusters)


def power(run):
    """`shape` beside `gradient`, at the numbers of clusters that `drikvandi_2` leaves out."""
    yield ["true law", "clusters", "`shape`", "`gradient`", "paper's T", "paper's E"]
    for law, clusters in itertools.product(LAWS[1:], (50, 80)):
        study = run(drikvandi.whole_report, law, clusters, 10)
        ours = [rate(row(study, check, "warp-speed")) for check in ("shape", "gradient")]
        yield [law, clusters, *ours, *(f"{_drikvandi_2(law, c, clusters):.3f}" for c in ("gradient", "efendi"))]


def _huang(study, printed):
    names = [name for _, name, _ in study.table.index if name != "zero"]
    cells = [beside(study, name, "extra", p, 300, 2) for name, p in zip(names, printed, strict=True)]
    return [*cells, study.n_datasets - int(row(study, "T2", "extra").n)]


HUANG_COLUMNS = ["t, β₀", "t, β₁", "t, β₂", "t, β₃", "t, σ₀", "T²", "left out"]


def huang_2(run):
    yield ["case", *HUANG_COLUMNS]
    for case, printed in published.HUANG_2.items():
        yield [case, *_huang(run(huang.table2, case), printed)]


def huang_3(run):
    yield ["clusters", "σ₁", *HUANG_COLUMNS, "σ₀ at zero"]
    for (clusters, slope), printed in published.HUANG_3.items():
        if clusters == 100:
            study = run(huang.table3, slope, clusters)
            yield [clusters, slope, *_huang(study, printed), rate(row(study, "zero", "extra"))]


def huang_5(run):
    yield ["case", "β₂", "T², right fixed effects", "T², wrong fixed effects"]
    for case, beta2 in (("III", 0.5), ("V", 2.0)):
        studies = (run(huang.section5, case, beta2, right) for right in (True, False))
        yield [case, beta2, *(rate(row(study, "T2", "extra")) for study in studies)]


def lin_2(run):
    yield ["true law", "variance", "global", "corrected"]
    for law, printed in published.LIN_2.items():
        for variance in published.LIN_VARIANCES[:4] if law == "normal" else (0.5,):
            pair = printed[published.LIN_VARIANCES.index(variance)]
            study, names = run(lin.table2, law, variance), ("global", "global_corrected")
            yield [law, variance, *(beside(study, n, "published", p, 2000) for n, p in zip(names, pair, strict=True))]


def lin_3(run):
    variances = published.LIN_VARIANCES[:2]
    yield ["trials", *(f"variance {variance}" for variance in variances)]
    for trials, printed in published.LIN_3.items():
        counts = {variance: 2000 if (trials, variance) == (2, 0.25) else 500 for variance in variances}
        studies = (run(lin.table3, trials, variance, n_datasets=count) for variance, count in counts.items())
        yield [trials, *(beside(s, "z_female", "published", p, 2000) for s, p in zip(studies, printed, strict=False))]


def angel_cases(run):
    counts = (25, 50, 100)
    yield ["case", *(f"as published, {n}" for n in counts), *(f"bootstrap, {n}" for n in counts)]
    for case in angel.MODELS:
        studies = [run(angel.design, case, clusters) for clusters in counts]
        yield [case, *(rate(row(s, "asest_published", how)) for how in ("published", "warp-speed") for s in studies)]


def angel_asest(run):
    studies = [run(angel.design, case, 50, "asest") for case in angel.MODELS]
    yield ["case", *angel.MODELS]
    for label, how in (("without refits", "large-sample"), ("with refits", "warp-speed")):
        yield [label, *(rate(row(study, "asest", how)) for study in studies)]


def toenail_families(_):
    """Each family's fit to the toenail data, which simulates nothing."""
    contrast = {"at 12 months": "beta[treat] + 12 * beta[treat:month]"}
    found = pmcheck.compare(toenail.model(), TOENAIL_FAMILIES, contrast, random_seed=1, cores=1, progressbar=False)
    yield ["family", "−2 log L", "`gradient`, p", "treatment at 12 months", "standard error"]
    for name, fitted in found.table.iterrows():
        effect = found.sensitivity.loc["at 12 months", name]
        p = "–" if np.isnan(fitted["p_gradient"]) else f"{fitted['p_gradient']:.3f}".replace("0.000", "< 0.001")
        yield [f"`{name}`", f"{-2 * fitted['loglik']:.2f}", p, f"{effect['estimate']:.2f}", f"{effect['se']:.2f}"]


TABLES = {
    table.__name__: table
    for table in (
        sizes_without_refits, sizes_with_refits, sizes_optional, shapiro_wilk, alonso_2, alonso_3, drikvandi_1,
        drikvandi_2, power, toenail_families, huang_2, huang_3, huang_5, lin_2, lin_3, angel_cases, angel_asest,
    )
}  # fmt: skip
