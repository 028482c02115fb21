"""The command writes Parquet, and reads it back."""

import json
import os
import re
import sys
from datetime import UTC, datetime
from pathlib import Path

import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from ocp_stream._service.outputs import STREAMS
from tests.helpers import jsonl, noisy, read_jsonl
from tests.test_engine import mixed_stream


def rows(path):
    return pq.read_table(path).to_pylist()


def test_every_stream_has_the_records_of_json_lines(cli, driver):
    jump = [{"key": "=j", "ts": i, "y": i % 3 + 900 * (i > 300), "y_pred": 0} for i in range(330)]
    path = jsonl("in.jsonl", [*mixed_stream(1, 900), *jump, {"y": "?"}])
    for ending in ("jsonl", "parquet"):
        outputs = [word for name in STREAMS for word in (f"--{name}", f"{name}.{ending}")]
        assert cli("run", path, "--max-pending", 3, "--quantiles", 0.9, *outputs).status == 0
    for name in STREAMS:
        expected, found = read_jsonl(f"{name}.jsonl"), rows(f"{name}.parquet")
        assert expected and len(found) == len(expected)
        for record, row in zip(expected, found, strict=True):
            record |= {f"quantile_{p}": q for p, q in record.pop("quantiles", {}).items()}
            if "position" in row:  # As in CSV, it is JSON text.
                row["position"] = json.loads(row["position"])
            assert row == dict.fromkeys(row) | record
    assert not list(Path().glob(".*"))


@pytest.mark.parametrize(
    ("times", "kind", "last"),
    [
        (["2025-06-01", "2025-06-02 03:00"], pa.timestamp("us"), datetime(2025, 6, 2, 3)),
        (
            ["2025-06-01T00:00Z", "2025-06-02T03:00+02:00"],
            pa.timestamp("us", "UTC"),
            datetime(2025, 6, 2, 1, tzinfo=UTC),
        ),
        ([2024, 2025], pa.int64(), 2025),
        ([1, 1.5], pa.float64(), 1.5),
        (["2025 W09", "2025 W10"], pa.string(), "2025 W10"),
    ],
)
@pytest.mark.parametrize("runs", [1, 2])
def test_times_have_the_narrowest_type_that_fits_all(cli, times, kind, last, runs):
    for count in (1, 2)[-runs:]:
        Path("in.csv").write_text("ts,y,y_pred\n" + "".join(f"{t},1,2\n" for t in times[:count]))
        assert cli("run", "in.csv", "--state", "state", "--intervals", "out.parquet").status == 0
    column = pq.read_table("out.parquet")["ts"]
    assert (column.type, len(column), column[-1].as_py()) == (kind, 2, last)


def test_report_and_evaluate_read_it_as_they_read_csv(cli):
    records = noisy(900)
    for record in records[800:]:
        record["y"] += 5000
    seen = []
    for ending in ("csv", "parquet"):
        intervals, alarms = f"intervals.{ending}", f"alarms.{ending}"
        cli("run", jsonl("in.jsonl", records), "--intervals", intervals, "--alarms", alarms)
        assert cli("report", intervals, alarms, "--out", f"{ending}.html").status == 0
        evaluated = cli("evaluate", intervals)
        assert evaluated.status == 0
        texts = Path(f"{ending}.html").read_text(), evaluated.out
        seen.append([re.sub(rf"\.{ending}\b", "", text) for text in texts])
    assert rows("alarms.parquet") and seen[0] == seen[1]


def test_an_output_without_records_has_its_columns_and_any_name_can_be_parquet(cli):
    path = jsonl("in.jsonl", noisy(3))
    outputs = "--intervals", "out", "--alarms", "none.parquet", "--format", "parquet"
    assert cli("run", path, *outputs).status == 0
    assert len(rows("out")) == 3 and not rows("none.parquet")
    assert "kind" in pq.read_schema("none.parquet").names
    assert "exists already" in cli("run", path, *outputs).refusal()


def test_without_pyarrow_the_extra_is_named_before_anything_is_written(cli, monkeypatch):
    monkeypatch.setitem(sys.modules, "pyarrow", None)
    arguments = jsonl("in.jsonl", noisy(3)), "--state", "state", "--intervals", "out.parquet"
    assert "[tables]" in cli("run", *arguments).refusal()
    assert os.listdir() == ["in.jsonl"]
