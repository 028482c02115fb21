"""What a release stored keeps opening, and goes on with the method that it began with."""

import contextlib
import copy
import errno
import importlib
import io
import itertools
import json
import os
import pickle
import shutil
import sqlite3
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from bytewax.recovery import init_db_dir

from ocp_stream import KT, AdaptiveUP, Bands, PControl, PretrainedUP, _names
from ocp_stream._bytewax import database
from ocp_stream._migrations.series_names import Renaming
from ocp_stream._state.checkpoint import Checkpoint
from ocp_stream._structs import UnreadableFields, field_list, load_by_name, new_struct
from ocp_stream.alarms import _incident
from ocp_stream.connectors import FileSink
from ocp_stream.engine._encoding import FORMAT, decode_snapshot, encode_snapshot
from ocp_stream.engine._pipeline import Snapshot
from ocp_stream.engine._routing import encode_keys, shards_of
from ocp_stream.records._batch import VALUES, Batch
from tests.helpers import (
    ROOT,
    Fleet,
    about,
    by_key,
    cluster,
    edit_checkpoint,
    fingerprint,
    finished,
    jsonl,
    noisy,
    read_jsonl,
    residuals,
)
from tests.stored import FLAGS, RELEASED, crashes, defaults, drive, extras, ids, jobs, records
from tests.test_project import PUBLIC

STORED = ROOT / "tests/stored"
FORMAT_1_ALARM = (
    *("key", "ts", "seq", "kind", "state", "alpha", "horizon", "since", "events"),
    *("observed", "expected", "message"),
)
every_format = pytest.mark.parametrize("name", [f"format-{n}" for n in RELEASED])


@pytest.fixture
def another_default(monkeypatch):
    monkeypatch.setattr(_names, "DEFAULT_METHOD", "kt")
    assert Fleet().feed(noisy(9)).intervals == Fleet(KT()).feed(noisy(9)).intervals


def expected(folder, part):
    return json.loads((STORED / folder / "expected.json").read_text())[part]


def comparable(alarms):
    """Format 1 had fewer fields, and another detector told the same faults by their growth."""
    incidents = [alarm for alarm in alarms if alarm["kind"] in _incident.ALARM.kinds]
    told = [{name: alarm[name] for name in ("key", "state", "since")} for alarm in incidents]
    others = [{n: alarm[n] for n in FORMAT_1_ALARM} for alarm in alarms if alarm not in incidents]
    return others + sorted(told, key=str)


@every_format
def test_a_state_folder_resumes(cli, name):
    shutil.copytree(STORED / name / "state", "state")
    resumed = cli("run", jsonl("in.jsonl", records(0, 310)), *FLAGS).records
    assert resumed == about(expected(name, "intervals"))


@pytest.mark.parametrize("name", [f"format-{n}-ids" for n in RELEASED[1:]])
def test_pending_ids_are_settled(cli, name):
    shutil.copytree(STORED / name / "state", "state")
    resumed = cli("run", jsonl("in.jsonl", ids.BEFORE + ids.AFTER), *ids.FLAGS).records
    if name == "format-2-ids":  # Its release dropped a forecast whose id was settled.
        assert resumed.pop(2)["id"] == "r3"
        resumed[2:] = [{**record, "seq": record["seq"] - 1} for record in resumed[2:]]
    assert resumed == about(expected(name, "intervals"))


@pytest.mark.parametrize("name", [f"format-{n}-extras" for n in RELEASED[1:]])
def test_quantiles_and_prediction_sets_go_on(cli, name, another_default):
    shutil.copytree(STORED / name / "state", "state")
    resumed = cli("run", jsonl("in.jsonl", records(0, extras.END)), *extras.FLAGS).records
    assert extras.quantiles_in(resumed) == pytest.approx(expected(name, "quantiles"), rel=1e-12)
    things = pickle.loads((STORED / name / "objects.pickle").read_bytes())
    assert {
        kind: extras.drive(thing, extras.STORED_AT, extras.END) for kind, thing in things.items()
    } == {kind: pytest.approx(said) for kind, said in expected(name, "objects").items()}


def close_to(expected):
    if isinstance(expected, dict):
        return {name: close_to(value) for name, value in expected.items()}
    if isinstance(expected, list):
        return [*map(close_to, expected)]
    return pytest.approx(expected, rel=1e-12) if isinstance(expected, float) else expected


@pytest.mark.parametrize("job", sorted(STORED.glob("*-jobs/*")), ids=lambda job: job.name)
def test_a_job_goes_on_as_it_did_in_its_release(job):
    shutil.copytree(job, ".", dirs_exist_ok=True)
    _, resume = jobs.JOBS[job.name]
    assert resume() == close_to(json.loads((job / "expected.json").read_text()))


@pytest.mark.parametrize("name", [f"format-{n}-offsets" for n in RELEASED[2:]])
def test_a_topic_is_known_again_and_read_from_its_offsets(real_kafka, cli, name, monkeypatch):
    shutil.copytree(STORED / name, ".", dirs_exist_ok=True)
    topic = real_kafka.produce(real_kafka.topic(1, name), crashes.records(0, crashes.END))
    arguments = "run", real_kafka.url(topic), "--until-end", "--state", "state"
    assert "is in another cluster" in cli(*arguments).refusal()
    monkeypatch.setattr("ocp_stream._kafka.continuity.replacement", lambda *_: None)
    outcome, whole = cli(*arguments), expected(name.replace("offsets", "killed"), "intervals")
    assert outcome.summary("records") == str(count := 3 * (crashes.END - crashes.STORED_AT))
    assert outcome.records == about(whole[-count:])


def test_every_public_class_is_among_the_stored_pickles():
    class Noting(pickle.Unpickler):
        def find_class(self, module, name):
            found.add(name)
            return super().find_class(module, name)

    found = {"Method", "CalibrateOut", "Evaluation"}  # These cannot be pickled.
    for path in STORED.rglob("objects.pickle"):
        Noting(io.BytesIO(path.read_bytes())).load()
    modules = [importlib.import_module(f"ocp_stream{name}") for name in PUBLIC]
    public = {n for own in modules for n in own.__all__ if isinstance(getattr(own, n), type)}
    assert public - found == set()


@every_format
def test_pickled_objects_go_on(name):
    things = pickle.loads((STORED / name / "objects.pickle").read_bytes())
    assert {kind: drive(thing, 300, 310) for kind, thing in things.items()} == {
        kind: pytest.approx(said) for kind, said in expected(name, "objects").items()
    }


@every_format
def test_a_state_folder_keeps_its_method_forecasts_and_alarms(cli, name, another_default):
    shutil.copytree(STORED / f"{name}-defaults" / "state", "state")
    before, shown = fingerprint("state"), json.loads(cli("state", "state").out)
    assert shown["pending_forecasts"] == 3 and fingerprint("state") == before
    kinds = ("undercoverage", "overcoverage", "error_growth", "stale")
    assert all(shown["open_alarms"][kind] for kind in kinds)
    # In two runs, so that what was migrated is also stored and read again.
    flags = [*defaults.FLAGS, "--intervals", "intervals.jsonl"]
    for stop in (defaults.STORED_AT + 1, defaults.END):
        assert cli("run", defaults.write_input(stop), *flags).status == 0
    went_on = expected(f"{name}-defaults", "state")
    assert read_jsonl("intervals.jsonl") == about(went_on["intervals"])
    alarms, as_released = read_jsonl("alarms.jsonl"), went_on["alarms"]
    if name == "format-1":
        alarms, as_released = comparable(alarms), comparable(as_released)
    assert alarms == about(as_released)
    assert json.loads(cli("state", "state").out)["format"] == FORMAT


@every_format
def test_a_recovery_snapshot_keeps_its_method_for_new_series_too(name, another_default):
    shutil.copytree(STORED / f"{name}-defaults" / "recovery", "recovery")
    assert defaults.run_flow("recovery") == about(expected(f"{name}-defaults", "recovery"))


@every_format
@pytest.mark.parametrize(
    "again", [lambda things: things, lambda things: pickle.loads(pickle.dumps(things))]
)
def test_pickled_objects_keep_their_method(name, again, another_default):
    things = again(pickle.loads((STORED / f"{name}-defaults" / "objects.pickle").read_bytes()))
    start = defaults.STORED_AT
    assert {kind: defaults.drive(thing, start, start + 6) for kind, thing in things.items()} == {
        kind: pytest.approx(said) for kind, said in expected(f"{name}-defaults", "objects").items()
    }
    assert type(things["bands"].clone().method) is (
        AdaptiveUP if name == "format-1" else PretrainedUP
    )


@pytest.mark.parametrize("name", ["alarms.csv", "alarms.csv.gz"])
def test_a_table_of_alarms_from_format_1_keeps_its_columns(name):
    (old, *_), snapshot = expected("format-1-defaults", "state")["alarms"], None
    old["message"] = 'One, "two"\nand three.'
    for alarm in (old, old | {"scope": "series", "severity": 3.0}):
        writer = FileSink(name).build_part("alarms", "file", snapshot)
        writer.write_batch([alarm])
        snapshot = writer.snapshot()
        writer.close()
    table = pd.read_csv(name)
    assert tuple(table) == FORMAT_1_ALARM and table["message"].tolist() == [old["message"]] * 2


def test_a_pickle_of_todays_default_still_names_no_method():
    assert pickle.loads(pickle.dumps(Bands())).method is None


class NonNegative(Bands):
    def __init__(self, level=0.1):
        self.level = level
        super().__init__(alphas=[level], floor=0)


@pytest.mark.parametrize("default", ["adaptive-up", "kt"])
def test_a_subclass_with_its_own_arguments_keeps_its_method(monkeypatch, default):
    original = NonNegative(0.2)
    defaults.drive(original, 0, 60)
    stored = pickle.dumps(original)
    monkeypatch.setattr(_names, "DEFAULT_METHOD", default)
    loaded = copy.deepcopy(pickle.loads(stored))
    assert (type(loaded), loaded.level) == (NonNegative, 0.2)
    assert defaults.drive(loaded, 60, 90) == defaults.drive(original, 60, 90)


def test_a_batch_that_a_users_step_held_in_format_1_opens():
    batch = Batch(["a", "b"], ["2025-01-01", "2025-01-02"], [], [], np.zeros(2, VALUES))
    batch.stamps = vars(batch).pop("raw_ts")
    held = pickle.loads(pickle.dumps(batch))
    assert held[1:].keys == ["b"] and held[1:].raw_ts == ["2025-01-02"]


def test_every_shard_of_a_flow_stores_the_default_that_it_began_with():
    Path("recovery").mkdir()
    init_db_dir(Path("recovery"), 1)
    defaults.run_flow("recovery")
    with database.opened(Path("recovery"), "it", flow="stored") as recovery:
        headers = [recovery.get("ocp.shards", str(shard))[1] for shard in range(16)]
    assert {decode_snapshot(h)["settings"]["method"] for h in headers} == {_names.DEFAULT_METHOD}


@pytest.mark.parametrize(
    ("first", "later", "method"),
    [
        ("--method p --param lr=0.5", "", PControl(lr=0.5)),
        ("--method p --param lr=0.5", "--param lr=0.5", PControl(lr=0.5)),
        ("--season 24", "--season 24", PretrainedUP(season=24)),
        ("--season 1d", "", PretrainedUP(season="1d")),
    ],
)
def test_a_run_that_names_no_method_takes_its_states(cli, monkeypatch, first, later, method):
    given = noisy(600)
    before = cli("run", jsonl("in.jsonl", given[:300]), "--state", "state", *first.split()).records
    monkeypatch.setattr(_names, "DEFAULT_METHOD", "kt")
    after = cli("run", jsonl("in.jsonl", given), "--state", "state", *later.split()).records
    assert before + after == Fleet(method).feed(given).intervals


@pytest.mark.parametrize(
    ("flags", "status", "cause"),
    [
        ("--param lr=0.1", 1, "lr was 0.5 and is now 0.1"),
        ("--method p", 1, "lr was 0.5 and is now 0.1"),
        ("--method adaptive-up", 1, "method was 'p' and is now 'adaptive-up'"),
        ("--season 24", 2, "the stored state goes on with p: p has no season"),
    ],
)
def test_flags_that_contradict_the_stored_method_are_refused(cli, flags, status, cause):
    arguments = ["run", jsonl("in.jsonl", noisy(9)), "--state", "state"]
    assert cli(*arguments, "--method", "p", "--param", "lr=0.5").status == 0
    assert cause in cli(*arguments, *flags.split()).refusal(status)


@pytest.mark.parametrize("snapshots", [True, False])
def test_a_cluster_that_names_no_method_takes_its_states(cli, snapshots):
    given, arguments = noisy(600, keys=40), ["run", "in.jsonl", "--state", "state"]
    arguments += ["--intervals", "out.jsonl"]
    jsonl("in.jsonl", given[:2])
    assert cli(*arguments, "--method", "p", "--param", "lr=0.5").status == 0
    if not snapshots:  # As after a crash at the very start, when only process 0 can know.
        edit_checkpoint(lambda old, _: Checkpoint(Snapshot(old.snapshot.routing)))
        Path("out.jsonl").write_text("")
    jsonl("in.jsonl", given)
    with cluster(*arguments) as (first, second):
        assert finished(first).status == finished(second).status == 0
    assert by_key(read_jsonl("out.jsonl")) == by_key(Fleet(PControl(lr=0.5)).feed(given).intervals)


@pytest.mark.parametrize("array", ["tracks", "states", "late", "entries", "receipts", "text"])
def test_a_segment_that_cannot_be_migrated_leaves_the_folder_untouched(cli, array):
    shutil.copytree(STORED / "format-1-defaults/state", "state")
    shard, undamaged = shards_of(encode_keys(["bounded", "grows"]), 16).tolist()
    assert shard != undamaged
    with database.opened(Path("state"), "it") as old:
        segment = decode_snapshot(old.get("slot_0", str(shard))[1])
    shortened = encode_snapshot(segment | {array: segment[array][:-8]}) | {"format": 1}
    with contextlib.closing(sqlite3.connect("state/part-0.sqlite3")) as connection, connection:
        connection.execute(
            "UPDATE snaps SET ser_change = ? WHERE step_id = 'ocp_stream.slot_0' AND state_key = ?",
            (pickle.dumps((shard, shortened)), str(shard)),
        )
    before = fingerprint("state")
    for command in (
        ["run", defaults.write_input(defaults.END), *defaults.FLAGS],
        ["state", "state", "--forget", "bounded"],
        ["state", "state", "--forget", "grows"],
    ):
        cause = "has another shape" if array == "states" else "the parts of a snapshot do not fit"
        assert cause in cli(*command).refusal()
        assert fingerprint("state") == before


@every_format
def test_a_folder_that_was_killed_goes_on_from_its_last_snapshot(cli, name, driver):
    shutil.copytree(STORED / f"{name}-killed", ".", dirs_exist_ok=True)
    before = fingerprint("state")
    assert json.loads(cli("state", "state").out)["series"] == 2 and fingerprint("state") == before
    rest = jsonl("in.jsonl", crashes.records(crashes.STORED_AT, crashes.END))
    assert cli("run", rest, "--sort", "never", *crashes.FLAGS).status == 0
    assert read_jsonl("intervals.jsonl") == about(expected(f"{name}-killed", "intervals"))
    assert not any(Path("state").rglob("*sqlite*"))


@pytest.mark.parametrize("name", ["format-1", "format-2"])
def test_a_migration_that_fails_at_any_write_leaves_the_folder_untouched(cli, name, monkeypatch):
    def fsync(handle, original=os.fsync):
        if next(calls) == failing:
            raise OSError(errno.ENOSPC, "No space left on device")
        original(handle)

    shutil.copytree(STORED / f"{name}-killed", ".", dirs_exist_ok=True)
    rest = jsonl("in.jsonl", crashes.records(crashes.STORED_AT, crashes.END))
    before, arguments = fingerprint("state"), ["run", rest, "--sort", "never", *crashes.FLAGS]
    monkeypatch.setattr(os, "fsync", fsync)
    for failing in itertools.count():  # noqa: B007
        calls = itertools.count()
        assert "No space left" in cli(*arguments).refusal()
        if json.loads(Path("state/ocp-stream.json").read_text())["format"] == FORMAT:
            break  # Only the last step, which makes the rename itself last, comes after it.
        assert fingerprint("state") == before
    assert failing >= 3 and cli(*arguments).status == 0
    assert read_jsonl("intervals.jsonl") == about(expected(f"{name}-killed", "intervals"))


def test_series_of_format_1_get_the_names_that_their_records_now_have(cli):
    def outcomes(key):
        return json.loads(cli("state", "state", "--key", key).out)["horizons"][0]["outcomes"]

    shutil.copytree(STORED / "format-1-untidy/state", "state")
    keys = "a  1", "a 1", "b 1", "b  1"
    assert [*map(outcomes, keys)] == [40, 20, 40, 20]
    Path("later.csv").write_text("key,ts,residual\na  1,40,1\nb  1,40,1\nc  1,40,1\n")
    outcome = cli("run", "later.csv", "--state", "state")
    assert [(r["key"], r["seq"]) for r in outcome.records] == [(f"{c} 1", 40) for c in "abc"]
    assert [*map(outcomes, keys)] == [20, 41, 41, 20]
    assert "'a  1' and 'a 1' are now one series" in outcome.err and "kept as 'b  1'" in outcome.err


def test_waiting_ids_and_open_pages_follow_a_series_to_its_new_name():
    errors = [1.0, -2.0, 0.5] * 100 + [900.0] * 10
    given = [{**record, "id": record["ts"]} for record in residuals(errors, key=" a")]
    fleet = Fleet(id_col="id").feed([*given, {"key": " a", "id": "open", "y_pred": 0}])
    assert fleet.pipeline.finish()[-1].pages
    renaming = Renaming([" a"], str.strip, lambda _: {})
    renamed = renaming.of_join_and_pages(fleet.pipeline.snapshot())
    join, pager = decode_snapshot(renamed.join), decode_snapshot(renamed.fleet)["pager"]
    assert {join["forecasts"][0][0], *(key for (key, _), _ in join["settled"])} == {"a"}
    assert {page["key"] for page in json.loads(pager)["open"]} == {"a"}


def test_forgetting_a_series_migrates_the_folder_and_keeps_the_others(cli):
    shutil.copytree(STORED / "format-1-defaults/state", "state")
    assert cli("state", "state", "--forget", "grows").status == 0
    assert json.loads(cli("state", "state").out)["format"] == FORMAT
    resumed = cli("run", defaults.write_input(defaults.END), *defaults.FLAGS).records
    went_on = expected("format-1-defaults", "state")["intervals"]
    assert [r for r in resumed if r["key"] != "grows"] == about(
        r for r in went_on if r["key"] != "grows"
    )


OLD = np.array([(1, [(2.5,), (3.5,)])], [("a", "u2"), ("inner", [("b", "f4")], (2,))])


def test_fields_load_by_name_in_any_order_and_size():
    layout = np.dtype([("inner", [("c", "u1"), ("b", "f8")], (2,)), ("d", "f8"), ("a", "i8")])
    initial = new_struct(layout, inner=(6, 0), d=7)
    (loaded,) = load_by_name(OLD.tobytes(), json.loads(json.dumps(field_list(OLD.dtype))), initial)
    assert (loaded["a"], loaded["d"], loaded["inner"].tolist()) == (1, 7, [(6, 2.5), (6, 3.5)])


@pytest.mark.parametrize(
    ("layout", "cause"),
    [
        ([("a", "u2"), ("inner", [("c", "f4")], (2,))], "inner.b is from a newer"),
        ([("a", "u1"), ("inner", [("b", "f4")], (2,))], "a holds more"),
        ([("a", "u2"), ("inner", [("b", "u4")], (2,))], "inner.b holds more"),
        ([("a", "u2"), ("inner", [("b", "f4")], (3,))], "inner has another shape"),
        ([("a", "u2"), ("inner", "f4", (2,))], "inner has another shape"),
    ],
)
def test_loading_never_drops_or_cuts_a_field(layout, cause):
    with pytest.raises(UnreadableFields, match=cause):
        load_by_name(OLD.tobytes(), field_list(OLD.dtype), np.zeros(1, layout))
