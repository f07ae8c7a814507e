"""Print the tables of docs/evidence/verdicts.md, or some of them: `python -m models.verdicts sizes --cores 2`.

Finished data sets are kept in output/verdicts, and a run goes on from them. Delete that folder after a change.
"""

import argparse
import contextlib
import json
import re
import warnings
import zlib
from collections import Counter
from functools import cache, partial
from pathlib import Path

import numpy as np

import pmcheck
from models import beyond_rows
from models.designs import huang
from models.designs.tables import FAMILIES
from models.verdicts import corners, faults, groupings, incomplete
from pmcheck.calibration import parallel
from pmcheck.causes.table import causes, choose_checks, report_weights
from pmcheck.studies.rates import Tally
from pmcheck.studies.trials import REPORT, WARP, Trial
from pmcheck.studies.truths import from_generative

FOLDER = Path("output/verdicts")
RESPONSES = FAMILIES | {"ordinal": "ordinal"}
HUANG = {"I": "shape", "II": "heteroscedastic", "III": "slope", "IV": "serial"}
THREE_FAULTS = {"curve": 0.3, "slope": 0.6, "zeros": 0.2}


def records(name, job, count, cores):
    """`job(rng)` for each of `count` data sets, whose streams follow from the name and their number."""
    path = FOLDER / f"{name}.jsonl"
    path.parent.mkdir(parents=True, exist_ok=True)
    done = dict(json.loads(line) for line in path.read_text().splitlines()) if path.exists() else {}

    def numbered(k):
        return k, job(np.random.default_rng([zlib.crc32(name.encode()), k]))

    left = [k for k in range(count) if k not in done]
    for batch in ([left[:1]] if left else [], [left[k : k + 5] for k in range(1, len(left), 5)]):
        with contextlib.closing(parallel.run_chunks(numbered, batch, cores, None)) as finished:
            for _, results in finished:  # the first runs here, so that workers inherit what it compiles
                done.update(results)
                with path.open("a") as file:
                    file.writelines(json.dumps(result) + "\n" for result in results)
    return [done[k] for k in range(count)]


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


def confusion(options, make=faults.clinic):
    print("| response | fault | rejected | right | named instead |\n|---|---|--:|--:|---|")
    shares = []
    for family, strengths in faults.STRENGTHS.items():
        design = make(faults.CLUSTERS[family], np.random.default_rng(1))
        for fault in (name for name in causes() if name in strengths):
            job = on_design(design, family, {fault: strengths[fault]})
            found = records(f"{make.__name__}-{family}-{fault}", job, options.datasets or 30, options.cores)
            shares.append(named(found, fault, design.covariate(fault)))
            firsts = [(r["finding"], r["covariate"]) for r in found if r.get("finding")]
            wrong = Counter(
                k + " (other covariate)" * (k == fault) for k, c in firsts if (k, c) != (fault, design.covariate(fault))
            )
            others = ", ".join(f"{kind} {count / len(found):.2f}" for kind, count in wrong.most_common())
            print(
                f"| {RESPONSES[family]} | {fault} | {rejected(found):.2f} | {shares[-1]:.2f} | {others} |", flush=True
            )
    print(f"\nRight on average: {np.mean(shares):.3f}; at least: {min(shares):.2f}.")


def tuning(options):
    confusion(options, faults.trial)


def on_own_design(make):
    def job(rng):
        fit = make(rng)
        return analyser(fit, WARP)(fit.responses, rng)

    return job


def sizes(options):
    jobs = {
        RESPONSES[family]: on_design(faults.clinic(150, np.random.default_rng(1)), family, {}, WARP)
        for family in ("gaussian", "poisson", "bernoulli")
    }
    jobs["Gaussian with dropout"] = on_own_design(incomplete.dropout)
    jobs["Poisson with missed visits"] = on_own_design(incomplete.missed_visits)
    jobs["piecewise exponential frailty"] = on_own_design(incomplete.frailty)
    by_cause = {kind: [] for kind in causes()}
    print("| correct model | data sets | without refits | with refits |\n|---|--:|--:|--:|")
    for name, job in jobs.items():
        found = records(f"size-{name.replace(' ', '-')}", job, options.datasets or 1000, options.cores)
        rates = dict(Tally(found, False).rates(0.05))
        without, refitted = rates[REPORT, "large-sample"], rates[REPORT, "warp-speed"]
        print(f"| {name} | {without[3]} | {without[0]:.3f} | {refitted[0]:.3f} |", flush=True)
        for kind in causes():
            by_cause[kind].append(f"{rates[kind, 'large-sample'][0]:.3f}" if (kind, "large-sample") in rates else "")
    print(f"\n| without refits | {' | '.join(jobs)} |\n|---|{'--:|' * len(jobs)}")
    print("\n".join(f"| `{kind}` | {' | '.join(cells)} |" for kind, cells in by_cause.items() if any(cells)))


def old_causes(options):
    print("| fault | data sets | rejected | named first |\n|---|--:|--:|--:|")
    for case, kind in HUANG.items():
        cell = huang.table2(case)
        analyse = cache(partial(analyser, cell["model_or_fit"], WARP))
        truth = from_generative(cell["truth"], cell["model_or_fit"])

        def job(rng, truth=truth, analyse=analyse):
            return analyse()(truth(rng), rng)

        found = records(f"huang-{case}", job, options.datasets or 200, options.cores)
        print(f"| Huang's case {case}: {kind} | {len(found)} | {rejected(found):.3f} | |", flush=True)
    for rows in (4, 8):
        job = on_design(faults.clinic(300, np.random.default_rng(1), rows, rows), "poisson", {"serial": 1.0})
        found = records(f"serial-{rows}", job, options.datasets or 40, options.cores)
        first = named(found, "serial", "week")
        print(f"| Poisson AR(1), {rows} rows | {len(found)} | {rejected(found):.3f} | {first:.2f} |", flush=True)


def mending(options):
    design = faults.clinic(150, np.random.default_rng(1))

    def job(rng):
        fit = design.fit("poisson", faults.responses(design, "poisson", THREE_FAULTS, rng))
        result = pmcheck.mend(fit, random_seed=rng, progressbar=False, cores=1)
        gap = pmcheck.fit(result.to_model()).loglik - result.steps["loglik"].iloc[-1]
        return {"steps": [[f.kind, f.covariate] for f in result.findings], "gap": gap}

    found = records("mending", job, options.datasets or 20, options.cores)
    wanted = [[fault, design.covariate(fault)] for fault in THREE_FAULTS]
    right = np.mean([all(step in r["steps"] for step in wanted) and len(r["steps"]) <= 4 for r in found])
    gap = max(abs(r["gap"]) for r in found)
    print(f"Of {len(found)} data sets, {right:.2f} got all three and at most one more step. Largest gap: {gap:.4f}.")


def with_groupings(make, family, strengths, refits=0):
    design = make(np.random.default_rng(1))

    def draw(rng):
        return groupings.responses(design, family, strengths, rng)

    analyse = cache(lambda: analyser(design.fit(family, draw(np.random.default_rng(0))), refits, causes_only=True))
    return design, lambda rng: analyse()(draw(rng), rng)


def grouped_sizes(options):
    print("| design | response | data sets | without refits | with refits |\n|---|---|--:|--:|--:|")
    for name, make in groupings.DESIGNS.items():
        for family in groupings.EFFECT_SD:
            job = with_groupings(make, family, {}, WARP)[1]
            found = records(f"size-{make.__name__}-{family}", job, options.datasets or 1000, options.cores)
            rates = dict(Tally(found, False).rates(0.05))
            without, refitted = rates[REPORT, "large-sample"], rates[REPORT, "warp-speed"]
            print(f"| {name} | {RESPONSES[family]} | {without[3]} | {without[0]:.3f} | {refitted[0]:.3f} |", flush=True)


def _grouped_rows(options, name, make, cases):
    for family, kind, side, strength in cases:
        design, job = with_groupings(make, family, {(kind, side): strength})
        label = f"{make.__name__}-{family}-{kind}-{side}-{strength}"
        found = records(label, job, options.datasets or 30, options.cores)
        wanted = design.finding(kind, side)
        firsts = Counter((r["finding"], r["covariate"], r["grouping"]) for r in found if r.get("finding"))
        right = firsts.pop(wanted, 0) / len(found)
        others = ", ".join(
            f"{k} by {g} {n / len(found):.2f}".replace(" by None", "") for (k, _, g), n in firsts.items()
        )
        cells = name, RESPONSES[family], kind, wanted[2] or "", f"{rejected(found):.2f}", f"{right:.2f}", others
        print(f"| {' | '.join(cells)} |", flush=True)
        yield right


def grouped_confusion(options):
    print("| design | response | fault | in | rejected | right | named instead |\n|---|---|---|---|--:|--:|---|")
    shares = []
    for name, make in groupings.DESIGNS.items():
        shares += _grouped_rows(options, name, make, groupings.FAULTS[make])
    print(f"\nRight on average: {np.mean(shares):.3f}; at least: {min(shares):.2f}.\n")
    list(_grouped_rows(options, "20 items", groupings.crossed, groupings.FAINT))


def as_written(options):
    print("| model | route | data sets | without refits | with refits |\n|---|---|--:|--:|--:|")
    for name, (count, make) in beyond_rows.MODELS.items():
        job = on_own_design(lambda rng, make=make: pmcheck.fit(make(rng)))
        found = records(f"size-{make.__name__}", job, options.datasets or count, options.cores)
        rates = dict(Tally(found, False).rates(0.05))
        without, refitted = rates[REPORT, "large-sample"], rates[REPORT, "warp-speed"]
        route = pmcheck.fit(make(np.random.default_rng(0))).route
        print(f"| {name} | {route} | {without[3]} | {without[0]:.3f} | {refitted[0]:.3f} |", flush=True)


def hard_cases(options):
    print("| test and design | data sets | without refits | with refits |\n|---|--:|--:|--:|")
    for name, (count, make) in corners.CASES.items():
        found = records(re.sub(r"\W+", "-", name).strip("-"), make(), options.datasets or count, options.cores)
        rates = dict(Tally(found, True).rates(0.05))
        test = list(rates)[-1][0]
        cells = [rates.get((test, how)) for how in ("large-sample", "warp-speed")]
        shown = " | ".join(f"{cell[0]:.3f}" if cell else "–" for cell in cells)
        print(f"| {name} | {max(cell[3] for cell in cells if cell)} | {shown} |", flush=True)


if __name__ == "__main__":
    every = sizes, confusion, old_causes, mending, grouped_sizes, grouped_confusion, as_written, hard_cases, tuning
    tables = {table.__name__: table for table in every}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("tables", nargs="*", help=f"some of: {', '.join(tables)}")
    parser.add_argument("--datasets", type=int)
    parser.add_argument("--cores", type=int)
    options = parser.parse_args()
    warnings.simplefilter("ignore", pmcheck.PmcheckWarning)
    for name in options.tables or list(tables)[:-1]:
        tables[name](options)
        print()
