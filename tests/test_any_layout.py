"""One table, however it is laid out, gives the same intervals or a refusal."""

import random

import pandas as pd
from hypothesis import given, settings
from hypothesis import strategies as st

from ocp_stream._time import parse_time
from tests.helpers import Fleet

NAMES = {
    "key": ["key", "unique_id", "Item ID", "sku", "depot"],
    "ts": ["ts", "ds", "Date", "timestamp", "Delivery date", "Tag"],
    "y": ["y", "Actual", "observed", "y_true", "value", "Actual demand [t]", "shipped"],
    "y_pred": ["y_pred", "yhat", "Forecast", "prediction", "Demand forecast [t]", "plan"],
}
FLAGS = {"key": "--key-col", "ts": "--time-col", "y": "--y-col", "y_pred": "--pred-col"}
DECOYS = {
    "forecast_horizon": lambda frame, rng: 1,
    "forecast_error": lambda frame, rng: (frame["y"] - frame["y_pred"]).round(2),
    "abs_error": lambda frame, rng: (frame["y"] - frame["y_pred"]).abs().round(2),
    "error": lambda frame, rng: 0,
    "forecast_id": lambda frame, rng: range(300, 300 + len(frame)),
    "forecast_model": lambda frame, rng: "ets",
    "prediction_std": lambda frame, rng: 11.5,
    "is_forecast": lambda frame, rng: 0,
    "target": lambda frame, rng: "flour",
    "x": lambda frame, rng: 14.2,
    "y": lambda frame, rng: 50.1,
    "value": lambda frame, rng: [rng.randint(1, 9) for _ in frame.index],
    "level_0": lambda frame, rng: range(len(frame)),
    "id": lambda frame, rng: range(len(frame)),
    "h": lambda frame, rng: [rng.randint(0, 23) for _ in frame.index],
    "origin": lambda frame, rng: "AMS",
    "ts": lambda frame, rng: pd.date_range("2024-12-01", periods=len(frame), freq="-1s").astype(
        str
    ),
    "timestamp": lambda frame, rng: "2024-12-01 06:00:00",
    "created_at": lambda frame, rng: "2024-12-01 06:00:00",
    "time_zone": lambda frame, rng: "CET",
    "response_time": lambda frame, rng: [round(rng.uniform(1, 90), 1) for _ in frame.index],
    "temperature": lambda frame, rng: [round(rng.gauss(15, 6), 1) for _ in frame.index],
}
WRITERS = {
    "csv": lambda frame, path: frame.to_csv(path, index=False),
    "indexed.csv": lambda frame, path: frame.to_csv(path),
    "ssv": lambda frame, path: frame.to_csv(path, index=False, sep=";", decimal=","),
    "txt": lambda frame, path: frame.to_csv(path, index=False, sep=" "),
    "jsonl": lambda frame, path: frame.to_json(path, orient="records", lines=True),
    "json": lambda frame, path: frame.to_json(path, orient="records"),
    "parquet": lambda frame, path: frame.to_parquet(path),
    "xlsx": lambda frame, path: frame.to_excel(path, index=False),
}

_rng = random.Random(11)
RECORDS = [
    {
        "key": key,
        "ts": str(day.date()),
        "y": round(level + _rng.gauss(0, 12), 2),
        "y_pred": round(level + _rng.gauss(0, 3), 2),
    }
    for day in pd.date_range("2024-02-20", periods=15)
    for key, level in (("north", 410), ("south", 530))
]


def meaning(records):
    fields = ("y", "y_pred", "lower", "upper")
    return sorted((r["key"], parse_time(r["ts"])[0], *map(r.get, fields)) for r in records)


def laid_out(rng):
    """The table's file, and the flags that say what its columns are."""
    frame = pd.DataFrame(RECORDS)
    names = {field: rng.choice(choices) for field, choices in NAMES.items()}
    decoys = rng.sample(sorted(set(DECOYS) - set(names.values())), rng.randint(0, 4))
    table = frame.rename(columns=names).assign(**{d: DECOYS[d](frame, rng) for d in decoys})
    table = table[rng.sample(list(table.columns), len(table.columns))]
    kind = rng.choice(sorted(WRITERS))
    WRITERS[kind](table, path := f"in.{kind}")
    return path, [[FLAGS[field], name] for field, name in names.items()]


def test_the_same_intervals_or_a_refusal(cli):
    expected, read = meaning(Fleet().feed(RECORDS).intervals), []

    @settings(max_examples=80)
    @given(st.integers(0, 2**32))
    def check(seed):
        rng = random.Random(seed)
        path, flags = laid_out(rng)
        some = [word for flag in rng.sample(flags, rng.randint(0, 2)) for word in flag]
        outcome = cli("run", path, *some)
        read.append(outcome.status == 0)
        if outcome.status:
            assert "-col" in outcome.refusal()
            outcome = cli("run", path, *[word for flag in flags for word in flag])
        assert meaning(outcome.records) == expected, outcome.err

    check()
    assert sum(read) > len(read) / 3  # Refusing everything would pass too.
