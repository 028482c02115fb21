"""What a release stored keeps opening."""

import json
import pickle
import shutil

import pytest

from ocp_stream.engine._sealed import FORMAT
from tests.helpers import ROOT, jsonl
from tests.stored import FLAGS, drive, records

pytestmark = pytest.mark.parametrize(
    "folder", [ROOT / f"tests/stored/format-{n}" for n in range(1, FORMAT + 1)]
)


def test_a_state_folder_resumes(cli, folder):
    shutil.copytree(folder / "state", "state")
    resumed = cli("run", jsonl("in.jsonl", records(0, 310)), *FLAGS).records
    expected = json.loads((folder / "expected.json").read_text())["intervals"]
    assert resumed == [pytest.approx(record) for record in expected]


def test_pickled_objects_go_on(folder):
    things = pickle.loads((folder / "objects.pickle").read_bytes())
    expected = json.loads((folder / "expected.json").read_text())["objects"]
    assert {name: drive(thing, 300, 310) for name, thing in things.items()} == {
        name: pytest.approx(said) for name, said in expected.items()
    }
