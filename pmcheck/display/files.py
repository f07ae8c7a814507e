"""Write results to files, whole or not at all."""

from __future__ import annotations

import dataclasses
import importlib.metadata
import math
import os
import uuid
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from pmcheck.errors import DataError

FORMAT = 1
"""Of the JSON that results write. Keys may be added to it, and none is changed."""
PathLike = str | os.PathLike[str]


def check_writable(path: PathLike) -> Path:
    """Refuse a path before long work, and not after it."""
    target = Path(path).expanduser()
    if target.is_dir():
        raise DataError(f"Cannot write {target}: it is a folder.")
    if not target.parent.is_dir():
        raise DataError(f"Cannot write {target}: the folder {target.parent} does not exist.")
    if not os.access(target if target.exists() and not target.is_file() else target.resolve().parent, os.W_OK):
        raise DataError(f"Cannot write {target}: there is no permission to write there.")
    return target


def write_whole(path: PathLike, content: str | bytes) -> None:
    """Write beside the target and then rename, so that a failure leaves any earlier file as it was."""
    target = check_writable(path)
    data = content.encode() if isinstance(content, str) else content
    draft = target.resolve().with_name(f".{uuid.uuid4().hex}.part")
    try:
        if target.exists() and not target.is_file():  # a pipe or a device must not be replaced
            target.write_bytes(data)
            return
        draft.write_bytes(data)
        os.replace(draft, target.resolve())
    except OSError as error:
        raise DataError(f"Cannot write {target}: {error.strerror}.") from error
    finally:
        if draft.exists():
            draft.unlink()


def plain(value: Any) -> Any:
    """The value in JSON's types. Numbers that are not finite become None."""
    if isinstance(value, pd.DataFrame):
        return {str(label): plain(row) for label, row in zip(value.index, value.to_dict("records"), strict=True)}
    if isinstance(value, Mapping | pd.Series):
        return {str(key): plain(item) for key, item in value.items()}
    if dataclasses.is_dataclass(value) and not isinstance(value, type):
        return {f.name: plain(getattr(value, f.name)) for f in dataclasses.fields(value)}
    if isinstance(value, np.ndarray | np.generic):
        return plain(value.tolist())
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    if isinstance(value, float):
        return value if math.isfinite(value) else None
    return value if value is None or isinstance(value, str | int) else str(value)


def versions() -> dict[str, str]:
    def version(name: str) -> str:
        try:
            return importlib.metadata.version(name)
        except importlib.metadata.PackageNotFoundError:
            return "unknown"

    return {name: version(name) for name in ("pmcheck", "pymc", "pytensor", "numpy", "scipy")}
