"""What features gain, what useless ones cost, and how well groups are covered.

--data is a folder of key,ts,y,y_pred files. Any further columns are taken for features.
"""

from collections.abc import Iterator, Sequence

import numpy as np
import polars as pl

from benchmarks.common import Context
from ocp_stream import Calibrator
from ocp_stream.evaluation._figures import Scored, geometric_mean
from ocp_stream.evaluation._text import table

ALPHA, SKIP, LARGE_GROUP, MOST_ROWS = 0.05, 5, 300, 100_000
FIELDS = ("key", "ts", "y", "y_pred")


def deliveries(rows: int, seed: int = 0) -> pl.DataFrame:
    """Made-up delivery times, whose errors grow with the distance and are fourfold in rain."""
    random = np.random.default_rng(seed)
    rain, km = random.random(rows) < 0.15, random.uniform(1, 10, rows)
    y_pred, spread = 30 + 3 * km, (1 + 3 * rain) * (1 + km / 5)
    return pl.DataFrame(
        {"key": "city", "ts": np.arange(rows), "y": y_pred + spread * random.normal(size=rows)}
        | {"y_pred": y_pred, "weather": np.where(rain, "rain", "dry"), "km": km}
        | {"zone": random.integers(0, 12, rows)}
    )


def with_noise(frame: pl.DataFrame) -> pl.DataFrame:
    random, rows = np.random.default_rng(0), len(frame)
    return frame.select(FIELDS).with_columns(
        normal=random.normal(size=rows),
        skewed=random.exponential(size=rows),
        coin=random.random(rows) < 0.5,
        seven=random.integers(0, 7, rows),
        wandering=random.normal(size=rows).cumsum(),
        forty=random.integers(0, 40, rows).astype(str),
    )


def judged(frame: pl.DataFrame, features: Sequence[str], groups: Sequence[str]) -> pl.DataFrame:
    """The rows after the first few of each series, with their `covered` and their `score`."""
    used = frame.select(*FIELDS, *{*features, *groups})
    calibrator = Calibrator(features=features, groups=groups, accept_extremes=True).fit(used)
    found = calibrator.backtest()
    columns = ("y", "y_pred-lo-95", "y_pred-hi-95", "y_pred-covered-95")
    run = Scored.from_bounds(*(found[name].to_numpy() for name in columns))
    rows = frame.with_columns(covered=found[columns[-1]], score=run.scores(ALPHA))
    return rows.filter(pl.int_range(pl.len()).over("key") >= SKIP, pl.col("score").is_finite())


def relative_score(rows: pl.DataFrame, plain: pl.DataFrame) -> float:
    """The geometric mean over the series."""
    means = [own.group_by("key").agg(pl.mean("score")).sort("key") for own in (rows, plain)]
    return geometric_mean((means[0]["score"] / means[1]["score"]).drop_nans().to_list())


def worst_group(rows: pl.DataFrame, groups: Sequence[str]) -> float:
    """The lowest coverage of a large group within a series."""
    figures = pl.len(), pl.mean("covered")
    found = pl.concat(rows.group_by("key", name).agg(figures).drop(name) for name in groups)
    return min(found.filter(pl.col("len") >= LARGE_GROUP)["covered"], default=np.nan)


def collections(context: Context) -> Iterator[tuple[str, pl.DataFrame]]:
    yield "made-up deliveries", deliveries(500 if context.quick else 5000)
    paths = sorted(context.data.rglob("*.csv*")) if context.data else []
    for path in paths[-1 if context.quick else 0 :]:
        frame = pl.read_csv(path, infer_schema_length=None).drop_nulls(["y", "y_pred"])
        yield path.name.split(".")[0], frame.head(2000 if context.quick else MOST_ROWS)


def run(context: Context) -> Iterator[str]:
    lines = []
    for name, frame in collections(context):
        plain, noisy = judged(frame, [], []), with_noise(frame)
        noise = relative_score(judged(noisy, noisy.columns[len(FIELDS) :], []), plain)
        features = [column for column in frame.columns if column not in FIELDS]
        groups = [
            c for c in features if not frame[c].dtype.is_float() and frame[c].n_unique() <= 24
        ]
        cells = ["-"] * 5
        if groups:
            runs = plain, judged(frame, features, []), judged(frame, features, groups)
            cells = [f"{relative_score(rows, plain):.3f}" for rows in runs[1:]]
            cells += [f"{worst_group(rows, groups):.1%}".replace("nan%", "-") for rows in runs]
        lines.append([name, f"{noise:.3f}", *cells])
    header = ["collection", "noise", "features", "groups too", "worst plain", "features", "groups"]
    yield table(header, lines)
    yield (
        "First come interval scores, over that without features. Then comes the lowest coverage of "
        f"a group of {LARGE_GROUP} outcomes.\nEach column of at most 24 texts or whole numbers is "
        "one of groups."
    )
