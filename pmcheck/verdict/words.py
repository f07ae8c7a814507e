"""The few lines that a report leads with."""

from __future__ import annotations

import math
from collections.abc import Sequence

from pmcheck.calibration.run import Calibration
from pmcheck.causes.table import causes
from pmcheck.display.labels import probability
from pmcheck.hierarchy.normal_form import NO_PREDICTOR
from pmcheck.integration.draws import NO_ROWS
from pmcheck.verdict.findings import Finding
from pmcheck.verdict.impact import Impact


def _in_words(parts: Sequence[str], joint: str = ", ") -> str:
    return parts[0] if len(parts) == 1 else f"{joint.join(parts[:-1])}{joint if len(parts) > 2 else ' '}and {parts[-1]}"


def _named(finding: Finding) -> str:
    one_of_several = finding.weighed.rival.hierarchy.clusters.view and finding.grouping not in (None, finding.covariate)
    about = [f"`{finding.covariate}`"] * bool(finding.covariate) + [f"by `{finding.grouping}`"] * bool(one_of_several)
    return finding.kind + (f" ({' '.join(about)})" if about else "")


def gaps(found: Calibration) -> list[str]:
    """The checks that could test some groupings but not others."""
    return [
        f"`{grouping}` was not checked for {_in_words(names)}: {reason}."
        for (grouping, reason), names in found.gaps.items()
    ]


def consequence(impact: Impact, first: Finding) -> str:
    if impact.table.empty:
        return "The model has no fixed effects that it could change."
    from_draws = first.widener.fit.route == "draws"
    if impact.matters is None and from_draws:
        return "It may matter: these draws cannot say by how much. Sample the wider model, and compare the posteriors."
    if impact.matters is None:
        why = first.weighed.failure
        why = (
            f"there is no fit of the wider model: {why}"
            if why
            else "the two models have no effect in common to compare"
        )
        return f"Whether it matters is not known, since {why}."
    if impact.matters:
        roughly = "to first order, " * from_draws
        return f"It matters: {roughly}under the wider model {'; '.join(impact.harms())}."
    return f"The departure is real but harmless for the fixed effects: under the wider model {impact.bound()}."


def _passed(p: str, found: Calibration) -> list[str]:
    lines = [f"No misspecification found ({p}). That is no proof that the model is right."]
    for outcome in found.outcomes.values():
        lines += outcome.blind_spots
    tested = {name for name, outcome in found.outcomes.items() if not math.isnan(outcome.p_value)}
    untested = [cause for name, cause in causes().items() if name not in tested and name not in found.irrelevant]
    if any(cause.name not in found.skipped and cause.name not in found.outcomes for cause in untested):
        lines.append(f"Only {_in_words(list(found.outcomes))} {'was' if len(found.outcomes) == 1 else 'were'} tested.")
    elif untested:
        of_rows = [cause for cause in untested if found.skipped.get(cause.name) in (NO_PREDICTOR, NO_ROWS)]
        assumptions = [cause.assumption for cause in untested if cause not in of_rows]
        assumptions += ["whatever needs a predictor for each row, such as slopes, curves and the link"] * bool(of_rows)
        lines.append(f"Not tested: {_in_words(assumptions, '; ')}.")
    return lines + gaps(found)


def p_in_words(p_value: float) -> str:
    return f"p {'=' if p_value >= 1e-4 else '<'} {probability(p_value).lstrip('<')}"


def verdict(found: Calibration, findings: Sequence[Finding], tied: bool, impact: Impact) -> str:
    if math.isnan(found.p_value):
        return "No verdict: " + (
            "no check has a valid p-value here." if found.outcomes else "no check applies to this model."
        )
    p = p_in_words(found.p_value)
    if not found.rejected:
        return "\n".join(_passed(p, found))
    if not findings:
        return (
            f"The model is misspecified ({p}), but no wider model that pmcheck knows fits clearly better.\n"
            "Pass other covariates with covariates=, and compare the robust standard errors in report.impact."
        )
    first, *others = findings
    lines = [f"The model is misspecified ({p}). {first.description}"]
    if tied:
        second = others.pop(0)
        lines.append(f"The data do not tell this from another cause, {_named(second)}: {second.description}")
    for_clusters = first.weighed.rival.for_clusters(first.weighed.wider) if first.weighed.wider else ""
    lines += [" ".join(filter(None, [consequence(impact, first), for_clusters])), f"Advice: {first.advice}"]
    if others:
        names = ", ".join(map(_named, others))
        lines.append(f"Also flagged: {names}. One fault trips several checks, so mend the first and check again.")
    return "\n".join(lines)
