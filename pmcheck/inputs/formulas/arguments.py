"""What goes with a formula: its family, link, weights and further formulas, as keywords or after commas in its text."""

from __future__ import annotations

import re
from collections.abc import Mapping
from typing import Any

from pmcheck.errors import DataError
from pmcheck.inputs.formulas.syntax import require_text, split

KEYWORDS = ("family", "link", "weights", "dispformula", "ziformula")

_KEYWORD = re.compile(r"([\w.]+)\s*=(?!=)\s*(.*)", re.DOTALL)
_FAMILY_CALL = re.compile(r"""\s*([\w.]+)\s*\(\s*(?:link\s*=\s*)?["']?(\w*)["']?\s*\)\s*""")


def separated(text: str) -> tuple[str, dict[str, str]]:
    """From `y ~ x + (1 | g), family = poisson`, as in a call in R, to the formula and the rest by keyword."""
    formula, *parts = split(require_text(text), ",")
    stated: dict[str, str] = {}
    for part in parts:
        match = _KEYWORD.fullmatch(part)
        if not match or match[1] not in KEYWORDS or match[1] in stated or not match[2]:
            raise DataError(
                f"The formula is followed by `{part[:60]}`. After a comma it takes one of {', '.join(KEYWORDS)}, each "
                "once, as in 'y ~ x + (1 | id), family = poisson'."
            )
        stated[match[1]] = re.sub(r"""(?s)\A(["'])(.*)\1\Z""", r"\2", match[2])
    return (formula if parts else text), _with_link_apart(stated)


def joined(formula: str, stated: Mapping[str, str]) -> str:
    """The way back."""
    return ", ".join([formula, *(f"{keyword} = {stated[keyword]}" for keyword in KEYWORDS if keyword in stated)])


def in_force(given: Mapping[str, Any], stated: Mapping[str, str]) -> dict[str, Any]:
    """The text overrides the keywords, so that a finding's formula can replace the user's in the very same call."""
    return _with_link_apart(given) | dict(stated)


def dots_spelled_out(formula: str, arguments: Mapping[str, Any]) -> dict[str, str]:
    """Those further formulas that are `~ .`. As in glmmTMB, it repeats the mean's terms but for its offsets."""
    terms = [term for term in split(split(formula, "~")[-1], "+") if not re.match(r"offset\s*\(", term)]
    dotted = [key for key in ("dispformula", "ziformula") if re.fullmatch(r"\s*~?\s*\.\s*", str(arguments[key]))]
    return dict.fromkeys(dotted, f"~ {' + '.join(terms)}")


def _with_link_apart(arguments: Mapping[str, Any]) -> dict[str, Any]:
    """R writes the link inside the family: `binomial(link = "probit")`."""
    match = _FAMILY_CALL.fullmatch(str(arguments.get("family")))
    if not match:
        return dict(arguments)
    if match[2] and arguments.get("link") not in (None, match[2]):
        raise DataError(f"The family is {match[0]}, but the link is {arguments['link']!r}. Give one link.")
    return {**arguments, "family": match[1]} | ({"link": match[2]} if match[2] else {})
