"""One way in which a model is wrong, and the model that mends it."""

from __future__ import annotations

import functools
from dataclasses import dataclass, field, fields
from typing import Any

import numpy as np

from pmcheck import parallel
from pmcheck.bayes.fit import Fit
from pmcheck.causes.cause import Symptom
from pmcheck.changes.change import Change, reworded
from pmcheck.changes.saved import to_records
from pmcheck.display import progress
from pmcheck.display.files import plain
from pmcheck.display.labels import for_terminal
from pmcheck.errors import NotApplicable, UnsupportedModelError
from pmcheck.verdict import takeaways
from pmcheck.verdict.rivals import Weighed
from pmcheck.verdict.wider import Widener


@dataclass(frozen=True, repr=False)
class Finding:
    """One way in which the model is wrong.

    Attributes
    ----------
    kind : str
        The name of its check.
    covariate : str or None
        As the user wrote it; "a:b" for a product.
    effect : str or None
        The random effect that it concerns.
    p_value : float
        That of its check.
    description : str
        What is wrong, with its size.
    size : dict
        The numbers in the description, by name.
    advice : str
        The change to make.
    grouping : str or None
        The user's name for the grouping that it concerns, if any.
    clusters, rows : list
        The labels of outlying clusters, and the index of outlying rows.
    gain : float
        What its wider model adds to the log-likelihood, with both computed alike; NaN if that was not fitted.
    formula : str or None
        The wider model, if the user's came from a formula and a change to that formula can say it. It takes
        the place of that formula in the same call or command. A change of family, or of the formula for the
        dispersion, follows after a comma.
    changes : tuple
        What turns the model into the wider one, for `widen`. Empty if pmcheck has no such model.

    Examples
    --------
    >>> import pmcheck
    >>> model = pmcheck.from_formula("Reaction ~ Days + (1 | Subject)", "models/data/sleepstudy.csv")
    >>> first = pmcheck.check(model, "slope", bootstrap=0).findings[0]
    >>> first.covariate, first.grouping, round(first.gain, 2)
    ('Days', 'Subject', 21.07)
    >>> print(round(pmcheck.fit(first.to_model()).loglik, 2))
    -875.97
    """

    kind: str
    covariate: str | None
    effect: str | None
    p_value: float
    description: str
    size: dict[str, float]
    advice: str
    grouping: str | None
    clusters: list[Any]
    rows: list[Any]
    gain: float
    formula: str | None
    changes: tuple[Change, ...] = field(compare=False)
    weighed: Weighed = field(compare=False)
    """Internal: the rival behind it."""
    widener: Widener = field(compare=False)
    """Internal."""
    other_forms: tuple[Weighed, ...] = field(default=(), compare=False)
    """Internal: the further rivals of its kind that count."""

    def wider_fit(self) -> Fit:
        """Internal: the fit of the wider model."""
        one = self.weighed
        try:
            with progress.stage(f"Wider model: {self.kind}"), parallel.one_thread(), np.errstate(all="ignore"):
                return Fit.of(self.widener.final(one.cause, one.rival, one.wider, one.is_polished))
        except NotApplicable as reason:
            raise UnsupportedModelError(f"There is no wider model for `{self.kind}`: {reason}. {self.advice}") from None

    def to_model(self) -> Any:
        """The wider model, with the user's names, coords, data and priors, and weak priors for what it adds.

        It starts at its estimate, ready for ``pm.sample`` or for another `check`.

        Returns
        -------
        pymc.Model

        Raises
        ------
        UnsupportedModelError
            If pmcheck cannot write this change into this model.

        Examples
        --------
        >>> import pmcheck
        >>> model = pmcheck.from_formula("Reaction ~ Days + (1 | Subject)", "models/data/sleepstudy.csv")
        >>> report = pmcheck.check(model, "slope", bootstrap=0, random_seed=1)
        >>> [variable.name for variable in report.findings[0].to_model().free_RVs][4:]
        ['z_Subject_Days', 'sd_Subject_Days', 'Subject_Days_on_z_Subject']
        """
        return self.wider_fit().to_model()

    @functools.cached_property
    def code(self) -> str:
        """The wider model as PyMC source, in the form of `Mending.code`."""
        return takeaways.code_of(self.widener.fit, self.wider_fit())

    def symptom(self) -> Symptom | None:
        """Internal."""
        return self.weighed.rival.symptom()

    def to_dict(self) -> dict[str, Any]:
        """The finding in JSON's types, with None for a missing number.

        Examples
        --------
        >>> import pmcheck
        >>> model = pmcheck.from_formula("Reaction ~ Days + (1 | Subject)", "models/data/sleepstudy.csv")
        >>> report = pmcheck.check(model, "slope", bootstrap=0, random_seed=1)
        >>> report.findings[0].to_dict()["formula"]
        'Reaction ~ Days + (Days | Subject)'
        """
        own = {f.name: plain(getattr(self, f.name)) for f in fields(self) if f.compare}
        return own | {"changes": to_records(self.changes), "model": takeaways.model_record(self.widener.fit)}

    def __repr__(self) -> str:
        return for_terminal(f"Finding({self.kind}: {self.description} {self.advice})")


def finding(one: Weighed, widener: Widener, p_value: float, other_forms: tuple[Weighed, ...] = ()) -> Finding:
    """Put a rival into words."""
    rival = one.rival
    size = one.size
    written = widener.fit.hierarchy.labels.formula
    changes = rival.changes()
    wider = reworded(written, changes)
    formula = wider.whole if wider and wider != written else None
    new_data = takeaways.about_new_data(widener.fit, one.wider)
    return Finding(
        kind=one.cause.name,
        covariate=rival.covariate,
        effect=rival.effect,
        p_value=p_value,
        description=rival.describe(size),
        size=size,
        advice=rival.advise(size) + new_data + (f" As a formula: {formula}" if formula else ""),
        grouping=rival.grouping,
        clusters=list(rival.clusters),
        rows=list(rival.rows),
        gain=float(one.gain),
        formula=formula,
        changes=takeaways.with_family_of(changes, one.wider or (None if rival.family else widener.fit))
        if changes
        else (),
        weighed=one,
        widener=widener,
        other_forms=other_forms,
    )
