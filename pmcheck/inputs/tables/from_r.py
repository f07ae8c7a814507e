"""The data frame in an R file."""

import dataclasses
import functools
import warnings
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from pmcheck.errors import DataError


def _numbers(values: Any) -> np.ndarray:
    return np.ma.filled(np.ma.asarray(values).astype(float), np.nan)


def _labelled(values: Any, attributes: Mapping[str, Any]) -> Any:
    """haven's. Values that the user declared as missing are missing."""
    column = pd.Series(_numbers(values) if np.asarray(values).dtype.kind in "fiu" else values)
    column = column.mask(column.isin(np.ravel(attributes.get("na_values", []))))
    return (column.mask(column.between(*attributes["na_range"])) if "na_range" in attributes else column).to_numpy()


def _flat(columns: Any) -> Any:
    """A matrix becomes its columns, named as R prints them."""
    if not isinstance(columns, Mapping):
        return columns
    flat = {}
    for name, values in columns.items():
        if np.ndim(values) != 2:
            flat[name] = values
        elif (matrix := pd.DataFrame(values if isinstance(values, pd.DataFrame) else np.asarray(values))).shape[1] == 1:
            flat[name] = matrix.iloc[:, 0].array
        else:
            flat |= {f"{name}.{k + 1 if isinstance(k, int) else k}": matrix[k].array for k in matrix}
    return flat


def _r_objects(parsed: Any, convert: Callable[[Any], Any], name: str | None) -> dict[Any, Any]:
    """By name. A workspace is a linked list, whose functions and fitted models are passed over."""
    link = parsed.object
    if link.info.type.name != "LIST":
        content = convert(parsed)
        return content if isinstance(content, dict) else {name: content}
    objects = {}
    while link.info.type.name == "LIST":
        value, following = link.value
        if value.info.type.name == "VEC" and "data.frame" in _r_classes(value, convert):
            objects[convert(link.tag)] = convert(dataclasses.replace(parsed, object=value))
        link = following
    return objects


def _r_classes(value: Any, convert: Callable[[Any], Any]) -> list[str]:
    link = value.attributes
    while link is not None and link.info.type.name == "LIST":
        if convert(link.tag) == "class":
            return list(convert(link.value[0]))
        link = link.value[1]
    return []


def r_table(path: Path, name: str | None) -> pd.DataFrame:
    """The data frame in an R file. Its factors keep the order of their levels."""
    import rdata

    def dates(days: Any, _: Any) -> Any:
        return pd.to_datetime(_numbers(days), unit="D")

    def times(seconds: Any, _: Any) -> Any:
        return pd.to_datetime(_numbers(seconds), unit="s", utc=True)

    with warnings.catch_warnings(action="ignore"):  # of classes that it does not know, such as a tibble's
        known = rdata.conversion.DEFAULT_CLASS_MAP
        classes = {**known, "Date": dates, "POSIXct": times, "haven_labelled_spss": _labelled}
        classes["data.frame"] = lambda columns, attributes: known["data.frame"](_flat(columns), attributes)
        try:
            parsed = rdata.parser.parse_file(path)
            encoding = parsed.extra.encoding or "utf-8"
            convert = functools.partial(rdata.conversion.convert, constructor_dict=classes, default_encoding=encoding)
            objects = _r_objects(parsed, convert, name)
        except (NotImplementedError, AssertionError):
            raise DataError(
                "The file is damaged, or holds an object that cannot be read outside R. "
                "Save the data frame alone, with saveRDS()."
            ) from None
    frames = {key: value for key, value in objects.items() if isinstance(value, pd.DataFrame)}
    if not frames:
        raise DataError("The file holds no data frame.")
    if name is None and len(frames) == 1:
        (name,) = frames
    if name not in frames:
        listed = ", ".join(repr(str(key)) for key in frames)
        raise DataError(f"The file has the data frames {listed}. Give read_table() the name of one as sheet=.")
    return frames[name]
