"""River's mini-batches, as the rows that the wrappers judge one by one."""

import functools
from collections.abc import Callable
from typing import Any

from river.utils.dataframe import into_frame


def rows_of(X: Any) -> list[Any]:
    """Of a frame, or of the series of texts that some pipelines take."""
    return into_frame(X).rows(named=True) if hasattr(X, "columns") else values_of(X)


def values_of(y: Any, rows: list[Any] | None = None) -> list[Any]:
    """One for each of `rows`, if those are given."""
    values = y.to_pylist() if hasattr(y, "to_pylist") else list(y)
    if rows is not None and len(values) != len(rows):
        raise ValueError(f"X has {len(rows):,} rows, but there are {len(values):,} values for them")
    return values


def if_wrapped_model_has(method: Callable[..., Any]) -> Any:
    """Makes a method exist only where the wrapped model has one of that name."""

    @functools.wraps(method)
    def bound(wrapper: Any) -> Any:
        getattr(wrapper._wrapped_model, method.__name__)
        return method.__get__(wrapper)

    return property(bound)
