"""What the pages of a report and of a mending hold."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from pmcheck.causes.by_grouping import seen_by_name
from pmcheck.display.pages import Page, Section
from pmcheck.estimation.fitted import Fitted
from pmcheck.hierarchy.groupings import own_views

if TYPE_CHECKING:
    from pmcheck.verdict.report import Report

ABOUT_AVERAGES = (
    "An average is the effect on the mean response over the population of clusters, and means the same in both models. "
    "Shifts are in standard errors."
)
ABOUT_COEFFICIENTS = (
    "Under a link, coefficients also change with the effects' variance. The ratio is of the robust (sandwich) standard "
    "error to the model's."
)


def _extreme_levels(fit: Fitted, count: int) -> pd.DataFrame:
    z = np.append(fit.likelihood.predicted_latents(fit.theta), 0.0)
    rows = [
        (label, view.slot_names[slot], value)
        for view in own_views(fit.hierarchy)
        for slot in view.own_slots
        for label, value in zip(view.clusters.labels, z[view.clusters.latent_of][:, slot], strict=True)
    ]
    rows = sorted(rows, key=lambda row: -abs(row[2]))[:count]
    return pd.DataFrame(rows, columns=["cluster", "effect", "standardised"]).set_index("cluster")


def _extreme_clusters(report: Report, count: int = 5) -> pd.DataFrame:
    """Predicted effects, in standard deviations of their law."""
    posterior = report.fit.posterior
    if report.fit.route == "draws":
        posterior = seen_by_name(report.fit, None).posterior
    elif posterior.hierarchy.clusters.structure != "clustered":
        return _extreme_levels(report.fit, count)
    means = np.vstack([part.nodes.expect(part.nodes.z) for part in posterior.pieces()])[posterior.sample.unit_of]
    top = np.argsort(-(means**2).sum(axis=1), kind="stable")[:count]
    labels = pd.Index([posterior.hierarchy.clusters.labels[k] for k in top], name="cluster")
    return pd.DataFrame(
        means[top], labels, [f"{posterior.effect_names[k]} (standardised)" for k in range(means.shape[1])]
    )


def tone(report: Report) -> str:
    if np.isnan(report.p_value):
        return ""
    return "passed" if not report.rejected else "harmless" if report.matters is False else "wrong"


def estimates(report: Report) -> pd.DataFrame:
    return report.fit.summary().rename_axis("parameter")


def report_page(report: Report, whole: bool) -> Page:
    """A notebook shows the verdict, the rivals and the checks. The whole page follows the first finding further."""
    rivals = Section("Wider models", report.leading_rivals())
    checks = Section("Checks", report.table, report.remarks())
    if not whole:
        return Page(report.verdict.splitlines(), tone(report), [rivals, checks])
    findings = [f"`{finding.kind}`: {finding.description} {finding.advice}" for finding in report.findings]
    impact = report.impact.dropna(axis=1, how="all")
    averages = impact.filter(like="average").dropna(how="all")
    coefficients = impact.drop(columns=averages.columns)
    averages = averages[:0] if report.fit.route == "draws" else averages
    sections = [
        rivals,
        Section("Average effects", averages, [ABOUT_AVERAGES] * bool(len(averages))),
        Section("Coefficients", coefficients, [ABOUT_COEFFICIENTS] * bool(len(coefficients))),
        Section("Findings", lines=findings, numbered=True),
        checks,
        Section("Estimates", estimates(report)),
        Section("Clusters with the most extreme effects", _extreme_clusters(report)),
    ]
    return Page(report.verdict.splitlines(), tone(report), sections)
