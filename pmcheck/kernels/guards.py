"""Which operations only one branch of a density needs, such as the distribution function of a censored row."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

from pmcheck.kernels.expr import Node

Guard = tuple[Node, bool]
"""A condition, and the truth value that it must have."""


def _implied(condition: Node, truth: bool) -> Iterator[Guard]:
    if condition.op == "not":
        yield from _implied(condition.args[0], not truth)
    elif condition.op == ("and" if truth else "or"):
        for part in condition.args:
            yield from _implied(part, truth)
    else:
        yield condition, truth


def guards(nodes: Sequence[Node], outputs: Sequence[Node]) -> dict[Node, tuple[Guard, ...]]:
    """For each of `nodes`, which come in the order of `walk`, what must hold for its value to reach an output.

    A guard's condition comes before its node in that order, since `walk` takes a switch's condition first.
    """
    found: dict[Node, tuple[Guard, ...]] = dict.fromkeys(outputs, ())
    for node in reversed(nodes):
        for k, argument in enumerate(node.args):
            needs = found[node]
            if node.op == "switch" and k:
                needs = tuple(dict.fromkeys([*needs, *_implied(node.args[0], k == 1)]))
            found[argument] = tuple(guard for guard in found.get(argument, needs) if guard in needs)
    return found
