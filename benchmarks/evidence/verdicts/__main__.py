"""Run the studies behind docs/evidence/verdicts.md, and write their tables into that page."""

import re
import zlib
from collections import Counter
from functools import cache, partial

import numpy as np

import pmcheck
from benchmarks.evidence import pages
from benchmarks.evidence.designs import huang
from benchmarks.evidence.designs.tables import FAMILIES
from benchmarks.evidence.verdicts import corners, faults, groupings, groups, harm, incomplete, ranking, stopping
from benchmarks.speed import likelihoods
from models import beyond_rows
from pmcheck.causes.table import causes, choose_checks, report_weights
from pmcheck.estimation.fitting import with_family
from pmcheck.studies.rates import Rejections
from pmcheck.studies.trials import REPORT, WARP, Trial
from pmcheck.studies.truths import from_generative

RESPONSES = FAMILIES | {"ordinal": "ordinal"}
HUANG = {"I": "shape", "II": "heteroscedastic", "III": "slope", "IV": "serial"}
FIRST = "finding", "covariate", "grouping"
THREE_FAULTS = {"curve": 0.3, "slope": 0.6, "zeros": 0.2}
THREE_EFFECTS = {"Student t errors, 50 quadratic curves of 6 points": partial(likelihoods.curves, "student")}


def records(name, job, count, options):
    """`job(rng)` for each of `count` data sets, whose streams follow from the name and their number."""
    stream = zlib.crc32(name.encode())
    return pages.records(name, lambda k: job(np.random.default_rng([stream, k])), options.datasets or count, options)


def analyser(fit, refits=0, causes_only=False):
    """A function from responses and a stream to what `pmcheck.check` finds, by the checks that enter its p-value."""
    checks = choose_checks(None)
    weights = causes() if causes_only else report_weights([check.name for check in checks], False)
    trial = Trial(fit, {}, [check for check in checks if check.name in weights], False, refits, True, None, None, 0)
    return lambda y, rng: trial.analysed(np.asarray(y, dtype=float), int(rng.integers(2**63)))


def on_design(design, family, strengths, refits=0):
    fault = next(iter(strengths), None)

    @cache
    def analyse():
        return analyser(
            design.fit(family, faults.responses(design, family, strengths, np.random.default_rng(0)), fault), refits
        )

    return lambda rng: analyse()(faults.responses(design, family, strengths, rng), rng)


def rejected(found):
    return np.mean([r["values"][REPORT]["large-sample"] <= 0.05 for r in found if "values" in r])


def named(found, kind, covariate):
    return np.mean([(r.get("finding"), r.get("covariate")) == (kind, covariate) for r in found])


def right_and_instead(found, wanted, keys):
    """The share of first findings whose `keys` are as wanted, and what came first in the others."""
    firsts = Counter(tuple(r[key] for key in keys) for r in found if r.get("finding"))
    right = firsts.pop(wanted, 0) / len(found)
    wrong = Counter()
    for (kind, covariate, *grouping), count in firsts.items():
        other = " (other covariate)" if kind == wanted[0] and covariate != wanted[1] else ""
        wrong[kind + other + "".join(f" by {name}" for name in grouping if name)] += count
    return f"{right:.2f}", ", ".join(f"{kind} {count / len(found):.2f}" for kind, count in wrong.most_common())


def with_one_fault(options, make, family, fault):
    """The design, and a record of each data set's first finding."""
    design, strengths = (
        make(faults.CLUSTERS[family], np.random.default_rng(1)),
        {fault: faults.STRENGTHS[family][fault]},
    )

    def draw(rng):
        return faults.responses(design, family, strengths, rng)

    analyse = cache(lambda: ranking.first_findings(design.fit(family, draw(np.random.default_rng(0)), fault)))
    return design, records(f"{make.__name__}-{family}-{fault}", lambda rng: analyse()(draw(rng), rng), 20, options)


def confusion(options, make=faults.clinic):
    def cell(family, fault):
        if fault not in faults.STRENGTHS[family]:
            return ""
        design, found = with_one_fault(options, make, family, fault)
        return "; ".join(filter(None, right_and_instead(found, (fault, design.covariate(fault)), FIRST[:2])))

    yield ["true fault", *(RESPONSES[family] for family in faults.STRENGTHS)]
    for fault in causes():
        yield [f"`{fault}`", *(cell(family, fault) for family in faults.STRENGTHS)]


def thresholds(options):
    cells = [
        (fault, *with_one_fault(options, faults.clinic, family, fault))
        for family, strengths in faults.STRENGTHS.items()
        for fault in strengths
    ]

    def share(variant):
        return np.mean([
            r.get("varied", {}).get(variant, [r.get("finding"), r.get("covariate")]) == [fault, design.covariate(fault)]
            for fault, design, found in cells
            for r in found
        ])  # fmt: skip

    yield ["threshold", "halved", "as it is", "doubled"]
    for name in ranking.THRESHOLDS:
        yield [f"`{name}`", *(f"{share(f'{name} {factor}'):.3f}" for factor in (0.5, 1, 2))]


def two_groups(options):
    fit = cache(lambda: groups.fitted(np.random.default_rng(0)))
    analyse = cache(lambda: analyser(fit(), WARP))

    def job(rng):
        own = fit().refit(y := groups.responses(rng))
        gain = with_family(own, "mixture(2)").loglik - own.loglik
        return {"gain": gain} | (analyse()(y, rng) if gain >= groups.CLEAR_GAIN else {})

    found = records("two-groups", job, 150, options)
    yield ["gain of `mixture(2)`", "data sets", "rejected"]
    for label, low, high in (("9 to 13", groups.CLEAR_GAIN, 13), ("above 13", 13, np.inf)):
        own = [r for r in found if low <= r["gain"] < high]
        yield [label, len(own), f"{rejected(own):.2f}"]


def mended_cases(options, names):
    """25 data sets each, and 100 where the coverage after mending is then below the aim."""
    for name in names:
        case = cache(partial(harm.Case, name))
        run = partial(records, re.sub(r"\W+", "-", f"harm {name}"), lambda rng, case=case: case()(rng))
        found = run(25, options)
        yield name, found if harm.coverage(found, "mended") >= harm.AIM else run(100, options)


def laws(options):
    yield ["the response", "data sets", "one `response` step alone", "as written", "after `mend`", "true model"]
    for name, found in mended_cases(options, [*harm.LAWS, *harm.NORMAL]):
        kinds = [[kind for kind, _ in r["steps"]] for r in found]
        share = np.mean([own == ["response"] if name in harm.LAWS else "response" in own for own in kinds])
        yield [name, len(found), f"{share:.2f}", *harm.cells(found)]


def other_harm(options):
    yield ["fault", "data sets", "steps", "as written", "after `mend`", "true model"]
    for name, found in mended_cases(options, harm.FAULTS):
        steps = np.mean([len(r["steps"]) for r in found])
        yield [re.sub(r"(?!and\b)\b(\w+)", r"`\1`", name), len(found), f"{steps:.1f}", *harm.cells(found)]


def tuning(options):
    return confusion(options, faults.trial)


def on_own_design(make):
    def job(rng):
        fit = make(rng)
        return analyser(fit, WARP)(fit.responses, rng)

    return job


def size_cells(found):
    """The report's rejection rate without and with refits."""
    rates = dict(Rejections(found, False).rates(0.05))
    return [f"{rates[REPORT, how][0]:.3f}" for how in ("large-sample", "warp-speed")]


def correct_models(options):
    jobs = {
        RESPONSES[family]: on_design(faults.clinic(150, np.random.default_rng(1)), family, {}, WARP)
        for family in ("gaussian", "poisson", "bernoulli")
    }
    jobs["Gaussian with dropout"] = on_own_design(incomplete.dropout)
    jobs["Poisson with missed visits"] = on_own_design(incomplete.missed_visits)
    jobs["piecewise exponential frailty"] = on_own_design(incomplete.frailty)
    found = {}
    for name, job in jobs.items():  # 300 data sets, and 1,000 where a size is then outside the aim
        run = partial(records, f"size-{name.replace(' ', '-')}", job)
        first = run(300, options)
        found[name] = first if all(0.03 <= float(cell) <= 0.07 for cell in size_cells(first)) else run(1000, options)
    return found


def sizes(options):
    yield ["correct model", "data sets", "without refits", "with refits"]
    for name, found in correct_models(options).items():
        yield [name, len(found), *size_cells(found)]


def sizes_by_cause(options):
    rates = {name: dict(Rejections(found, False).rates(0.05)) for name, found in correct_models(options).items()}
    yield ["without refits", *rates]
    for kind in causes():
        key = kind, "large-sample"
        cells = [f"{each[key][0]:.3f}" if key in each else "" for each in rates.values()]
        if any(cells):
            yield [f"`{kind}`", *cells]


def early_stops(options):
    design = faults.clinic(60, np.random.default_rng(1))
    yield ["truth", "data sets", "rejected", "with all 999", "decisions that differ", "refits for all", "for any"]
    for name, strengths, count in (("correct", {}, 100), ("a faint slope", {"slope": 0.36}, 100)):

        def job(rng, strengths=strengths):
            return stopping.both_ways(design.fit("gaussian", faults.responses(design, "gaussian", strengths, rng)), rng)

        yield [name, *stopping.cells(records(f"stopping-{name.replace(' ', '-')}", job, count, options))]


def papers_faults(options):
    yield ["fault", "data sets", "rejected", "named first"]
    for case, kind in HUANG.items():
        cell = huang.table2(case)
        analyse = cache(partial(analyser, cell["model_or_fit"], WARP))
        truth = from_generative(cell["truth"], cell["model_or_fit"])

        def job(rng, truth=truth, analyse=analyse):
            return analyse()(truth(rng), rng)

        found = records(f"huang-{case}", job, 200, options)
        yield [f"Huang's case {case}: `{kind}`", len(found), f"{rejected(found):.3f}", ""]
    for rows in (4, 8):
        job = on_design(faults.clinic(300, np.random.default_rng(1), rows, rows), "poisson", {"serial": 1.0})
        found = records(f"serial-{rows}", job, 40, options)
        first = named(found, "serial", "week")
        yield [f"Poisson AR(1), 300 patients with {rows} visits", len(found), f"{rejected(found):.3f}", f"{first:.2f}"]


def mending(options):
    design = faults.clinic(150, np.random.default_rng(1))

    def job(rng):
        fit = design.fit("poisson", faults.responses(design, "poisson", THREE_FAULTS, rng))
        result = pmcheck.mend(fit, random_seed=rng, progressbar=False, cores=1)
        gap = pmcheck.fit(result.to_model()).loglik - result.steps["loglik"].iloc[-1]
        return {"steps": [[f.kind, f.covariate] for f in result.findings], "gap": gap}

    found = records("mending", job, 20, options)
    wanted = [[fault, design.covariate(fault)] for fault in THREE_FAULTS]
    right = sum(all(step in r["steps"] for step in wanted) and len(r["steps"]) <= 4 for r in found)
    gap = max(abs(r["gap"]) for r in found)
    yield ["data sets", "mended", "largest gap in log-likelihood"]
    yield [len(found), right, f"{gap:.4f}"]


def with_groupings(make, family, strengths, refits=0):
    design = make(np.random.default_rng(1))

    def draw(rng):
        return groupings.responses(design, family, strengths, rng)

    analyse = cache(lambda: analyser(design.fit(family, draw(np.random.default_rng(0))), refits, causes_only=True))
    return design, lambda rng: analyse()(draw(rng), rng)


def grouped_sizes(options):
    yield ["design", *(RESPONSES[family] for family in groupings.EFFECT_SD)]
    for name, make in groupings.DESIGNS.items():
        jobs = {family: with_groupings(make, family, {}, WARP)[1] for family in groupings.EFFECT_SD}
        found = (records(f"size-{make.__name__}-{family}", job, 1000, options) for family, job in jobs.items())
        yield [name, *(", ".join(size_cells(each)) for each in found)]


def _grouped_rows(options, make, cases):
    for family, kind, side, strength in cases:
        design, job = with_groupings(make, family, {(kind, side): strength})
        found = records(f"{make.__name__}-{family}-{kind}-{side}-{strength}", job, 30, options)
        wanted = design.finding(kind, side)
        right, instead = right_and_instead(found, wanted, FIRST)
        yield [RESPONSES[family], f"`{kind}`", wanted[2] or "", f"{rejected(found):.2f}", right, instead]


def grouped_confusion(options):
    yield ["design", "response", "fault", "in", "rejected", "right", "named instead"]
    for name, make in groupings.DESIGNS.items():
        for row in _grouped_rows(options, make, groupings.FAULTS[make]):
            yield [name, *row]


def few_items(options):
    yield ["response", "fault", "in", "rejected", "right"]
    for row in _grouped_rows(options, groupings.crossed, groupings.FAINT):
        yield row[:-1]


def as_written(options):
    yield ["model", "route", "data sets", "without refits", "with refits"]
    for name, (count, make) in beyond_rows.MODELS.items():
        job = on_own_design(lambda rng, make=make: pmcheck.fit(make(rng)))
        found = records(f"size-{make.__name__}", job, count, options)
        route = pmcheck.fit(make(np.random.default_rng(0))).route
        yield [name, route, sum("values" in record for record in found), *size_cells(found)]


def three_effects(options):
    yield ["model", "data sets", "without refits", "with refits"]
    for name, make in THREE_EFFECTS.items():
        job = on_own_design(lambda rng, make=make: pmcheck.fit(make(rng)))
        found = records(f"size-{name.split(',')[0].replace(' ', '-')}", job, 400, options)
        yield [name, sum("values" in record for record in found), *size_cells(found)]


def mixtures(options):
    yield ["model", "data sets", "without refits", "with refits"]
    for name, (count, make) in groups.MIXTURES.items():
        fit = cache(lambda make=make: pmcheck.fit(make(np.random.default_rng(0)), re_family="mixture", random_seed=0))
        analyse = cache(lambda fit=fit: analyser(fit(), WARP))

        def job(rng, fit=fit, analyse=analyse):
            return analyse()(fit().simulate(rng), rng)

        found = records(f"mixture-{make.__name__}", job, count, options)
        yield [name, sum("values" in record for record in found), *size_cells(found)]


def hard_cases(options):
    yield ["test and design", "data sets", "without refits", "with refits"]
    for name, (count, make) in corners.CASES.items():
        rates = dict(
            Rejections(records(re.sub(r"\W+", "-", name).strip("-"), make(), count, options), True).rates(0.05)
        )
        test = list(rates)[-1][0]
        cells = [rates.get((test, how)) for how in ("large-sample", "warp-speed")]
        yield [name, max(cell[3] for cell in cells if cell), *(f"{cell[0]:.3f}" if cell else "–" for cell in cells)]


TABLES = {
    table.__name__: table
    for table in (
        sizes, early_stops, confusion, thresholds, two_groups, papers_faults, mending, laws, other_harm, grouped_sizes,
        grouped_confusion, few_items, as_written, three_effects, mixtures, hard_cases,
    )
}  # fmt: skip
OFF_THE_PAGE = {table.__name__: table for table in (sizes_by_cause, tuning)}


def main(arguments=None):
    parser = pages.parser_for("verdicts", __doc__, TABLES, "verdicts.md")
    parser.epilog = f"With --print there are also: {', '.join(OFF_THE_PAGE)}."
    options = parser.parse_args(arguments)
    pages.publish(parser, options, TABLES | OFF_THE_PAGE if options.tables else TABLES, options)


if __name__ == "__main__":
    main()
