"""A cell that holds a marker of --missing is read as an empty one."""

import json
import shlex
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from ocp_stream._files.reader import open_file
from ocp_stream.connectors import Layout
from tests.helpers import jsonl, noisy

FIELDS = ("y", "y_pred", "lower", "upper")


def with_gaps(marker):
    """Some outcomes, forecasts and bounds are missing, in the very first row too."""
    records = [own | {"lower": 1400.5, "upper": 1600.5} for own in noisy(60, keys=2)]
    for field, first, step in (("y", 0, 7), ("y_pred", 3, 11), ("lower", 5, 9), ("upper", 5, 9)):
        for record in records[first::step]:
            record[field] = marker
    return records


def table(path, marker, **options):
    pd.DataFrame(with_gaps(marker)).to_csv(path, index=False, **options)
    return path


@pytest.mark.parametrize(
    ("cell", "marker"),
    [
        (-9999, "-9999"),
        (-9999.0, "-9999"),
        ("-9999", "-9999.0"),
        ("-1E+30", "-1e30"),
        (float(np.float32(3.4e38)), "3.4e38"),
        (3.4028235e38, "3.4028234663852886e38"),
        ("No Data", "no data"),
        ("inf", "inf"),
    ],
)
def test_a_marked_cell_is_an_empty_one(cli, cell, marker):
    flags = ["--missing", "-1", "--missing", marker]
    for write in (table, lambda path, own: jsonl(path, with_gaps(own))):
        expected, marked = cli("run", write("empty", None)), cli("run", write("in", cell), *flags)
        assert marked.records == expected.records
        assert marked.summary("rejected") == expected.summary("rejected")


@pytest.mark.parametrize("cell", ["-9999,0", "-9.999,00", "-9999.000"])
def test_a_marker_beside_decimal_commas(cli, cell):
    lines = Path(table("in", None, sep=";", decimal=",", na_rep="?")).read_text()
    Path("marked").write_text(lines.replace("?", cell))
    assert cli("run", "marked", "--missing", "-9999").records == cli("run", "in").records


def test_a_marker_in_a_column_of_32_bit_floats(cli):
    for name, cell in (("empty", None), ("marked", 3.4e38)):
        pd.DataFrame(with_gaps(cell)).astype(dict.fromkeys(FIELDS, "f4")).to_parquet(name)
    assert cli("run", "marked", "--missing", "3.4e38").records == cli("run", "empty").records


def test_markers_do_not_mislead_the_choice_of_columns_or_units(cli):
    rows = [f"{day},{'gap' if day % 3 else f'{day}%'},{'50%' if day else -99}" for day in range(9)]
    Path("in").write_text("\n".join(["ts,actual,forecast", *rows]))
    records = cli("run", "in", "--missing", "gap", "--missing", "-99").records
    assert [own["y"] for own in records if own["y"]] == [0.03, 0.06]


@pytest.mark.parametrize("kind", ["csv", "jsonl"])
def test_a_marker_is_no_key_time_or_true_horizon(kind):
    names = ("key", "ts", "horizon", "cutoff", "y", "y_pred")
    frame = pd.DataFrame([("0", 0, 0, -9, 0, 2), ("-9", 1, -9, 0, 3, 4)], columns=names)
    lines = frame.to_json(orient="records", lines=True)
    Path("in").write_text(frame.to_csv(index=False) if kind == "csv" else lines)
    batch = open_file("in", Layout(missing=[0, -9])).sample
    assert batch.keys == ["0", "-9"] and not batch.values["status"].any()
    read = np.nan_to_num(batch.values[["time", "horizon", "cutoff", "y"]].tolist(), nan=-1)
    assert read.tolist() == [[0, 0, -1, -1], [1, -1, 0, 3]]


def test_peek_and_evaluate_take_markers(cli):
    marked, flags = table("marked", -1e30), ["--missing", "-1e30"]
    assert cli("evaluate", marked, "--method", "up", "--skip", 1, *flags).out == (
        cli("evaluate", table("empty", None), "--method", "up", "--skip", 1).out
    )
    looked = cli("peek", marked, *flags).out
    _, *words = shlex.split(looked.splitlines()[-1])
    assert "e+30" not in looked and cli(*words).records == cli("run", "empty").records


def test_markers_on_a_topic(cli, kafka):
    sent = [(None, json.dumps({"after": own})) for own in with_gaps(-9999.0)]
    topic = kafka.url(kafka.produce(kafka.topic(1), sent))
    outcome = cli("run", topic, "--until-end", "--y-col", "after.y", "--missing", "-9999")
    assert outcome.records == cli("run", jsonl("in", with_gaps(None))).records


def test_several_markers_in_one_flag_are_refused(cli):
    line = cli("run", jsonl("in.jsonl", [{"residual": 1}]), "--missing=-999,-9999").refusal(2)
    assert "repeating --missing" in line
