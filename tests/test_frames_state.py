"""A `Calibrator` that goes on: from a pickle, and to and from the command's state folder."""

import json
import pickle
import shutil
from pathlib import Path
from unittest.mock import ANY

import pytest
from pandas.testing import assert_frame_equal

from ocp_stream import Calibrator
from ocp_stream._errors import StreamError
from ocp_stream._state.folder import StateFolder
from ocp_stream.engine._encoding import FORMAT
from tests.frames import assert_same, backtest, forecasts, outcomes, run
from tests.helpers import ROOT

pytestmark = pytest.mark.filterwarnings("error::UserWarning", "error::RuntimeWarning")
MODELS = ("LGBM", "Naive")


def through_a_folder(calibrator):
    calibrator.save(Path("new/state"))
    return Calibrator.load(Path("new/state"))


def through_a_pickle(calibrator):
    return pickle.loads(pickle.dumps(calibrator))


def files_in(folder):
    return {path: path.read_bytes() for path in Path(folder).rglob("*") if path.is_file()}


@pytest.mark.parametrize("stored", [through_a_folder, through_a_pickle])
def test_it_goes_on_with_its_arguments_and_its_waiting_forecasts(stored):
    def own(frame):
        return frame.rename(columns={"unique_id": "thing", "y": "got"})

    arguments = {"key_col": "thing", "y_col": "got", "floor": 95, "missing": [-9], "freq": "D"}
    kept, other = (Calibrator([95, 80], [0.9], **arguments) for _ in range(2))
    other = stored(other)
    for name, frame in (
        ("fit", backtest(models=MODELS)),
        ("predict", forecasts(models=MODELS)),
        ("update", outcomes().assign(y=[101, -9, 97])),
        ("predict", forecasts(after=19, models=MODELS)),
    ):
        expected, found = (getattr(c, name)(own(frame)) for c in (kept, other))
        if name != "fit":
            assert_frame_equal(found, expected, check_exact=True)
        other = stored(other)


@pytest.mark.parametrize("models", [MODELS[:1], MODELS])
def test_the_command_and_a_calibrator_take_turns_on_one_folder(cli, models):
    flags = ["--floor", 95, "--alpha", 0.2]
    whole = Calibrator(80, floor=95).fit(backtest(models=models))
    run(cli, backtest(models=models), "--state", "state", *flags)
    for number in (18, 19, 20):
        new, actual = forecasts(after=number, models=models), outcomes(on=number + 1)
        calibrator = Calibrator.load("state")
        assert_frame_equal(calibrator.predict(new), whole.predict(new), check_exact=True)
        calibrator.save("state")
        assert_same(whole.update(actual), run(cli, actual, "--state", "state", *flags), models)


def test_load_can_change_the_levels_but_not_what_was_learned():
    calibrator = Calibrator().fit(backtest())
    calibrator.save("state")
    before = files_in("state")
    found = Calibrator.load("state", level=[95, 80]).predict(forecasts())
    assert_frame_equal(found, calibrator.predict(forecasts(), level=[95, 80]))
    with pytest.raises(StreamError, match="floor was None"):
        Calibrator.load("state", floor=0)
    assert files_in("state") == before


def test_a_save_can_be_taken_back(cli):
    first = Calibrator().fit(backtest())
    first.save("state")
    Calibrator(method="up").fit(backtest(seed=1)).save("state")
    assert cli("state", "state", "--undo").status == 0
    assert_frame_equal(Calibrator.load("state").predict(forecasts()), first.predict(forecasts()))


def test_a_folder_in_use_or_of_other_files_is_left_alone():
    calibrator = Calibrator().fit(backtest())
    calibrator.save("state")
    Path("notes").mkdir()
    Path("notes/mine.txt").write_text("mine")
    before, user = files_in("."), StateFolder("state")
    user.require_lock()
    for name in ("state", "notes"):
        with pytest.raises(StreamError, match=name):
            calibrator.save(name)
    user.unlock()
    with pytest.raises(FileNotFoundError, match="no state in nowhere"):
        Calibrator.load("nowhere")
    assert files_in(".") == before and not Path("nowhere").exists()


@pytest.mark.parametrize("name", ["format-1-killed", "format-2-killed"])
def test_a_folder_of_an_earlier_release_is_loaded_whole(cli, name):
    shutil.copytree(ROOT / "tests/stored" / name / "state", "old")
    Calibrator.load("old").save("new")
    expected, found = (json.loads(cli("state", folder).out) for folder in ("old", "new"))
    assert expected["series"] and found == expected | {"format": FORMAT, "undoable": ANY}
