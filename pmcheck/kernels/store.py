"""Keep kernels' machine code on disk, so that a later process need not compile it."""

from __future__ import annotations

import contextlib
import functools
import hashlib
import os
import tempfile
from collections.abc import Sequence
from pathlib import Path

import llvmlite

from pmcheck.kernels.expr import Node, walk

MOST_FILES = 2000
"""Beyond this many, of some ten kilobytes each, the older half is deleted."""
_DIGEST = hashlib.sha256().digest_size


def folder() -> Path:
    """Inside `NUMBA_CACHE_DIR` if that is set, and otherwise inside the user's cache folder."""
    return Path(os.getenv("NUMBA_CACHE_DIR") or os.getenv("XDG_CACHE_HOME") or Path.home() / ".cache", "pmcheck")


@functools.cache
def _compiler() -> bytes:
    """All that turns an expression into machine code."""
    sources = [path.read_bytes() for path in sorted(Path(__file__).parent.glob("*.py"))]
    return hashlib.sha256(b"".join([llvmlite.__version__.encode(), *sources])).digest()


def key(outputs: Sequence[Node], fixed: Sequence[Node], varying: Sequence[Node], processor: str) -> str:
    nodes = walk(outputs)
    place = {node: k for k, node in enumerate(dict.fromkeys([*fixed, *varying, *nodes]))}
    steps = [(node.op, [place[a] for a in node.args], node.payload) for node in nodes if node.op != "var"]
    ends = [[place[node] for node in part] for part in (outputs, fixed, varying)]
    return hashlib.sha256(_compiler() + repr((processor, steps, ends)).encode()).hexdigest()


def _seal(name: str, code: bytes) -> bytes:
    return hashlib.sha256(name.encode() + code).digest()


def load(name: str) -> bytes | None:
    """None if the file is missing or damaged."""
    try:
        content = (folder() / name).read_bytes()
    except (OSError, RuntimeError):  # the latter without a home folder
        return None
    code = content[_DIGEST:]
    return code if content[:_DIGEST] == _seal(name, code) else None


def save(name: str, code: bytes) -> None:
    """The file appears whole or not at all. Where nothing can be written, nothing is kept."""
    with contextlib.suppress(OSError, RuntimeError):
        place = folder()
        place.mkdir(mode=0o700, parents=True, exist_ok=True)
        with tempfile.NamedTemporaryFile(dir=place, delete=False) as file:
            file.write(_seal(name, code) + code)
        os.replace(file.name, place / name)
        if len(names := os.listdir(place)) > MOST_FILES:
            for old in sorted((place / n for n in names), key=os.path.getmtime)[: len(names) // 2]:
                old.unlink(missing_ok=True)
