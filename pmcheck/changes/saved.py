"""Changes as JSON. Later releases must read what this one writes, so a kind or a field is never renamed."""

from __future__ import annotations

import dataclasses
import math
import types
import typing
from collections.abc import Sequence
from typing import Any

from pmcheck.changes import effects, laws, priors, response, scales, terms
from pmcheck.changes.change import Change
from pmcheck.display.files import plain

KINDS: dict[str, type[Change]] = {
    change.kind: change
    for module in (terms, effects, scales, laws, response, priors)
    for change in vars(module).values()
    if isinstance(change, type) and issubclass(change, Change) and "kind" in vars(change)
}


def to_records(changes: Sequence[Change]) -> list[dict[str, Any]]:
    return [{"kind": change.kind, **plain(change)} for change in changes]


def _read(value: Any, wanted: Any, where: str) -> Any:
    """JSON's value as the type of a field. Raises `ValueError`, with the place."""
    origin, options = typing.get_origin(wanted), typing.get_args(wanted)
    if origin is types.UnionType:  # something, or None
        return None if value is None else _read(value, options[0], where)
    if origin is tuple and isinstance(value, list | tuple):
        each = options[:1] * len(value) if options[-1] is ... else options
        if len(each) == len(value):
            return tuple(_read(item, kind, where) for item, kind in zip(value, each, strict=True))
    elif dataclasses.is_dataclass(wanted) and isinstance(wanted, type) and isinstance(value, dict):
        hints = typing.get_type_hints(wanted)
        fields = {field.name: field for field in dataclasses.fields(wanted)}
        if unknown := sorted(map(str, value.keys() - fields.keys())):
            raise ValueError(f"{where} has `{unknown[0]:.40}`, which a later release of pmcheck may know")
        if missing := [n for n, field in fields.items() if n not in value and field.default is dataclasses.MISSING]:
            raise ValueError(f"{where} lacks `{missing[0]}`")
        return wanted(**{name: _read(item, hints[name], f"`{name}` of {where}") for name, item in value.items()})
    elif wanted is float and type(value) in (int, float) and abs(value) < 1e300 and math.isfinite(value):
        return float(value)
    elif (origin is typing.Literal and value in options) or (wanted in (str, int, bool) and type(value) is wanted):
        return value
    raise ValueError(f"{where} cannot be {value!r:.40}")


def from_record(record: Any, number: int) -> Change:
    """Raises `ValueError`, with what is wrong."""
    kind = record.get("kind") if isinstance(record, dict) else None
    if not isinstance(kind, str):
        raise ValueError(f"change {number} has no `kind`")
    if kind not in KINDS:
        raise ValueError(f"change {number} is of the kind {kind!r:.40}, which a later release of pmcheck may know")
    change = _read({key: item for key, item in record.items() if key != "kind"}, KINDS[kind], f"change {number}")
    for name, value in vars(change).items():
        is_scale = name in ("unit", "spread", "step", "reach", "limit", "trials") and value is not None
        is_needed = name in ("terms", "columns", "parts", "clusters", "rows", "knots", "labels", "weights")
        if (is_scale and value <= 0) or (is_needed and (not value or () in value)):
            raise ValueError(f"`{name}` of change {number} cannot be {value!r:.40}")
    return change
