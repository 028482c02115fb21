"""A look before running. tests/test_shapes.py runs the commands that it gives."""

import re
from pathlib import Path

from tests.helpers import command, jsonl
from tests.shapes import plain, requests, without


def test_a_table(cli):
    Path("my export.csv").write_text("Day;Load;Plan\n13.01.2024;1,5;2\n14.01.2024;2,5;x\n")
    refused = cli("peek", "my export.csv")
    assert "--y-col and --pred-col" in refused.refusal() and re.search("Load +numbers", refused.out)
    looked = cli("peek", "my export.csv", "--y-col", "Load", "--pred-col", "Plan")
    assert "delimited text" in looked.out and re.search("Day +dates +'13.01.2024' +ts", looked.out)
    assert "1 rejected" in looked.out and "Plan must be a number" in looked.out
    assert looked.out.endswith("ocp-stream run 'my export.csv' --y-col Load --pred-col Plan\n")
    assert [path.name for path in Path().iterdir()] == ["my export.csv"]


def test_standard_input():
    looked = command("peek", "-", input=Path(jsonl("in.jsonl", plain())).read_bytes())
    assert looked.out.startswith("standard input: JSON") and looked.out.endswith("run -\n")


def test_two_inputs_that_call_the_id_differently(cli):
    feedback = [{"prediction_id": own["request_id"], "y": own["y"]} for own in requests()[4:]]
    looked = cli("peek", jsonl("a.jsonl", requests()[:4]), jsonl("b.jsonl", feedback))
    assert looked.out.endswith("--id-col request_id --id-col prediction_id\n")


def test_feedback_whose_first_records_are_for_other_requests(cli):
    feedback = [{"request_id": f"x{i}", "y": 1.0} for i in range(5)]
    looked = cli("peek", jsonl("a.jsonl", requests()[:4]), jsonl("b.jsonl", feedback))
    assert looked.out.endswith("--id-col request_id\n")


def test_a_row_that_is_updated_with_its_outcome(cli):
    rows = [{"after": {"plan": r["y_pred"], "sold": y}} for r in plain() for y in (None, r["y"])]
    looked = cli("peek", jsonl("in.jsonl", rows))
    assert looked.out.endswith("--pred-col after.plan --y-col after.sold\n")


def test_a_doubt_that_it_cannot_settle_is_shown(cli):
    rows = [without(own, "y_pred") | {"m": {"forecast": 1.0, "prediction": 2.0}} for own in plain()]
    looked = cli("peek", jsonl("in.jsonl", rows))
    assert "--pred-col" not in looked.out.splitlines()[-1] and "8 outcomes alone" in looked.out


def test_two_sides_that_do_not_meet_are_shown(cli):
    forecasts = jsonl("a.jsonl", [without(own, "y") for own in plain()])
    outcomes = [without(own, "y_pred") for own in plain()]
    assert "Warning" not in cli("peek", forecasts, jsonl("b.jsonl", outcomes)).out
    renamed = jsonl("b.jsonl", [own | {"key": "stove"} for own in outcomes])
    looked = cli("peek", forecasts, renamed).out
    assert re.search("8 forecasts and 8 outcomes.*'oven' for a .* 'stove'.*--key-col", looked)


def test_the_name_of_a_series_is_not_offered_as_an_id(cli):
    rows = [without(own, "key") | {"item_id": own["key"]} for own in plain()]
    rows = [without(own, "y_pred") for own in rows[:6]] + [without(own, "y") for own in rows[6:]]
    assert cli("peek", jsonl("in.jsonl", rows)).out.endswith("run in.jsonl\n")


def test_text_cannot_steer_the_terminal(cli):
    looked = cli("peek", jsonl("in.jsonl", [{"key": "\x1b[2J", "\x1b[1m": 1, "residual": 1.0}]))
    assert looked.status == 0 and "\x1b" not in looked.out
