"""Every flag and variable takes effect, is refused, or gets a warning."""

import json
import os
from pathlib import Path

import pytest

from ocp_stream.cli._main import build_parser
from tests.helpers import jsonl, noisy

TOPIC = "kafka://127.0.0.1:1/t"  # The run is refused before it connects.


@pytest.fixture(autouse=True)
def records():
    jsonl("in.jsonl", noisy(200))


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ("run in.jsonl --correction-steps 900", "has no effect without --correction"),
        ("run in.jsonl --correction 0 --correction-steps 900", "without --correction"),
        ("run in.jsonl --metrics-host 127.0.0.1", "without --metrics-port"),
        ("run in.jsonl --secret-file secret", "without --addresses"),
        ("run in.jsonl --snapshot-every 2s", "without --state"),
        ("run in.jsonl --format csv --intervals out.jsonl", "--format has no effect"),
        ("run in.jsonl --format jsonl --intervals out.csv.gz", "--format has no effect"),
        (f"run in.jsonl --format csv --intervals {TOPIC}", "--format has no effect"),
        ("run in.jsonl --season 7 --param season=24", "both '24' and '7'"),
        ("run in.jsonl --method pi --param k-i=1 --param k_i=2", "both '1' and '2'"),
        (f"run {TOPIC} --kafka-client confluent-kafka", "kafka-python or confluent"),
        ("run in.jsonl --state -", "takes a path"),
        ("run in.jsonl --addresses 127.0.0.1:1,127.0.0.1:1 --process-id 0", "a different"),
        ("evaluate in.jsonl --method p:lr=1,lr=2", "both '1' and '2'"),
        ("report in.jsonl --out -", "takes a path"),
        ("state folder --list -1", "0 or more"),
        ("state folder --key a --list 20", "--key and --list"),
    ],
)
def test_a_flag_that_would_be_ignored_is_refused(cli, arguments, cause):
    assert cause in cli(*arguments.split()).refusal(2)
    assert os.listdir() == ["in.jsonl"]


def test_no_flag_takes_an_empty_value_for_none(cli):
    for name, command in build_parser()[1].items():
        inputs = ["in.jsonl"] * any(not action.option_strings for action in command.arguments)
        for action in command.arguments:
            names_data = action.dest.endswith(("key", "forget", "_col"))
            if action.option_strings and action.nargs != 0 and not names_data:
                flag = action.option_strings[-1]
                assert flag in cli(name, *inputs, flag, "").refusal(2)
    assert "INPUT cannot be empty" in cli("run", "in.jsonl", "").refusal(2)


@pytest.mark.parametrize(
    "flags",
    [
        "--until-end --overwrite",
        "--floor 0 --floor 0.0",
        "--season 7 --param season=7",
        "--format csv --intervals out.csv",
        "--format csv --alarms alarms.jsonl",
        "--state state --snapshot-every 2s",
        "--correction 0.1 --correction-steps 900",
    ],
)
def test_flags_that_agree_pass_without_a_word(cli, flags):
    outcome = cli("run", "in.jsonl", *flags.split())
    assert outcome.status == 0 and "--" not in outcome.err


@pytest.mark.parametrize(
    ("flags", "warning"),
    [
        ("--floor 0 --floor=1", "--floor takes one value, so 1.0 replaces 0.0"),
        ("--method up --method kt", "'kt' replaces 'up'"),
        ("--group mine", "--group has no effect"),
        ("--kafka-config absent.properties", "--kafka-config has no effect"),
        ("--correction 5 --correction-steps 100", "only to 0.005"),
        ("--model-bounds watch --season 7", "--season has no effect"),
    ],
)
def test_a_harmless_flag_gets_a_warning(cli, flags, warning):
    jsonl("in.jsonl", [record | {"lower": 1400, "upper": 1600} for record in noisy(5)])
    outcome = cli("run", "in.jsonl", *flags.split())
    assert len(outcome.records) == 5 and warning in outcome.err


def test_state_made_with_idle_correction_steps_resumes_without_them(cli, monkeypatch):
    monkeypatch.setenv("OCP_STREAM_CORRECTION_STEPS", "900")
    assert "STEPS has no effect" in cli("run", "in.jsonl", "--state", "state").err
    monkeypatch.delenv("OCP_STREAM_CORRECTION_STEPS")
    jsonl("in.jsonl", noisy(203))
    arguments = ["run", "in.jsonl", "--state", "state"]
    assert "has no effect" in cli(*arguments, "--correction-steps", 900).refusal(2)
    assert len(cli(*arguments).records) == 3


@pytest.mark.parametrize("number", ["-1e30", "-.5", "-7"])
def test_a_negative_number_is_a_value_and_no_flag(cli, number):
    jsonl("in.jsonl", [{"y": -1e-9, "y_pred": 0}])
    (record,) = cli("run", "in.jsonl", "--floor", number, "--missing", "-inf").records
    assert record["lower"] >= float(number)


def test_a_flag_whose_value_was_left_out_does_not_take_the_next_flag(cli):
    assert "--state" in cli("run", "in.jsonl", "--state", "--overwrite").refusal(2)


@pytest.mark.parametrize(
    ("variable", "meant"),
    [("ALHPA", "ALPHA"), ("STAT", "STATE"), ("METRIC_PORT", "METRICS_PORT"), ("floor", "FLOOR")],
)
def test_a_misspelt_variable_is_refused(cli, monkeypatch, variable, meant):
    monkeypatch.setenv(f"OCP_STREAM_{variable}", "1")
    assert f"did you mean OCP_STREAM_{meant}?" in cli("run", "in.jsonl").refusal(2)


@pytest.mark.parametrize(
    ("variable", "value"),
    [("SHARDS", "4"), ("STAGE", "prod"), ("INPUT", "x"), ("STATE", ""), ("METRICS_HOST", "::1")],
)
def test_another_variable_that_does_nothing_gets_a_warning(cli, monkeypatch, variable, value):
    monkeypatch.setenv(f"OCP_STREAM_{variable}", value)
    outcome = cli("run", "in.jsonl")
    assert outcome.status == 0 and outcome.err.count(f"OCP_STREAM_{variable} ") == 1


def test_the_variables_of_a_pod_and_of_other_commands_pass_without_a_word(cli, monkeypatch):
    for variable, value in {
        "SERVICE_HOST": "127.0.0.1",
        "SERVICE_PORT_METRICS": "9464",
        "PORT": "tcp://127.0.0.1:9464",
        "PORT_9464_TCP_PORT": "9464",
        "GROUP": "mine",
        "KAFKA_TIMEOUT": "5s",
        "SEEDS": "3",
    }.items():
        monkeypatch.setenv(f"OCP_STREAM_{variable}", value)
    outcome = cli("run", "in.jsonl")
    assert outcome.status == 0 and "OCP_STREAM" not in outcome.err


@pytest.mark.parametrize(
    ("variable", "value", "flag"),
    [("SEASON", "24", "--param=season=7"), ("PARAM", "season=24", "--season=7")],
)
def test_a_season_on_the_command_line_wins(cli, monkeypatch, variable, value, flag):
    monkeypatch.setenv(f"OCP_STREAM_{variable}", value)
    assert cli("run", "in.jsonl", "--state", "state", flag).status == 0
    assert json.loads(cli("state", "state").out)["settings"]["params"]["season"] == 7


def test_a_variable_cannot_turn_a_look_into_forgetting(cli, monkeypatch):
    cli("run", "in.jsonl", "--state", "state")
    before = cli("state", "state", "--key", "k1").out
    monkeypatch.setenv("OCP_STREAM_FORGET", "k1")
    assert cli("state", "state", "--key", "k1").out == before
    monkeypatch.setenv("OCP_STREAM_KEY", "k1")
    assert "cannot be combined" in cli("state", "state").refusal(2)


def test_evaluate_refuses_a_key_that_names_no_series(cli):
    arguments = ["evaluate", "in.jsonl", "--method", "up", "--out", "out.csv", "--key", "k0"]
    assert "no series 'k9'" in cli(*arguments, "--key", "k9").refusal()
    assert not Path("out.csv").exists()
