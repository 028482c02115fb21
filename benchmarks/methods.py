"""Every method with its default parameters, on real series.

A cell is the interval score over that of a rolling quantile, and then the coverage.
"""

from collections.abc import Iterator

from benchmarks.common import Context
from benchmarks.default import ALPHA, measure
from benchmarks.real_series import collections_in, overall, row_of
from ocp_stream._names import METHOD_NAMES
from ocp_stream.evaluation._text import table
from ocp_stream.methods._method import METHODS

LAG = 12


def run(context: Context) -> Iterator[str]:
    collections = list(collections_in(context.data, context.quick))
    kinds, summary = [METHODS[name] for name in METHOD_NAMES], {}
    for length, lag in (("long", 0), ("short", 0), ("mixed", 0), ("long", LAG)):
        title = f"{length}, {lag} steps late" if lag else length
        found = {
            each.name: [measure(each, kind, ALPHA, lag) for kind in kinds]
            for each in collections
            if each.kind == length
        }
        if found:
            summary[title] = overall(found.values())
            yield by_method(title, found)
    yield by_method(f"ALL, alpha {ALPHA}", summary)


def by_method(title: str, columns: dict[str, list[tuple[float, float]]]) -> str:
    rows = [
        row_of(name, cells) for name, *cells in zip(METHOD_NAMES, *columns.values(), strict=True)
    ]
    return table([title, *columns], rows) + "\n"
