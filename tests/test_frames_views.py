"""What a notebook sees of a `Calibrator`."""

import pickle

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure

from ocp_stream import Calibrator
from tests.frames import LIBRARIES, as_pandas, backtest, day, forecasts, outcomes

pytestmark = pytest.mark.filterwarnings("error::UserWarning", "error::RuntimeWarning")
MODELS = ("LGBM", "Naive")
each_library = pytest.mark.parametrize("library", LIBRARIES.values(), ids=LIBRARIES)


@each_library
@pytest.mark.parametrize("by", [[], ["horizon"], ["series"], ["series", "horizon"]], ids=str)
def test_coverage_and_width_are_those_of_the_backtest_and_of_what_was_settled(library, by):
    calibrator = Calibrator([80, 95]).fit(library(backtest(models=MODELS)))
    past = as_pandas(calibrator.backtest()).assign(horizon=lambda f: (f.ds - f.cutoff).dt.days)
    calibrator.predict(library(forecasts("abz", models=MODELS)))
    judged = pd.concat([past, as_pandas(calibrator.update(library(outcomes("az"))))])
    found = calibrator.coverage(by)
    assert type(found) is type(library(past))
    columns = [name.replace("series", "unique_id") for name in by]
    for row in as_pandas(found).to_dict("records"):
        own = judged[(judged[columns] == pd.Series(row)[columns]).all(axis=1)]
        lower, upper, covered = (
            own[f"{row['model']}-{part}-{row['level']:g}"] for part in ("lo", "hi", "covered")
        )
        widths = (upper - lower)[np.isfinite(upper - lower)]
        expected = [len(own), covered.mean(), widths.mean(), widths.median()]
        names = ["outcomes", "coverage", "mean_width", "median_width"]
        assert [row[name] for name in names] == pytest.approx(expected, nan_ok=True)
    assert as_pandas(found).outcomes.sum() == 4 * len(judged)


def broken():
    past = backtest("ab", 120, 1).drop(columns="cutoff")
    return past.assign(y=past.y + 500 * ((past.unique_id == "b") & (past.ds > day(100))))


@each_library
def test_alarms_are_those_of_the_command(cli, library):
    broken().to_csv("past.csv", index=False)
    assert cli("run", "past.csv", "--alarms", "alarms.csv").status == 0
    expected = pd.read_csv("alarms.csv", parse_dates=["ts", "since"])
    calibrator = Calibrator().fit(library(broken()))
    found = as_pandas(calibrator.alarms())
    assert list(found) == list(expected) and "b" in set(found.key)
    for name in ("key", "ts", "since", "kind", "state", "events", "message"):
        assert found[name].tolist() == expected[name].tolist()
    assert "raised in alarms()" in repr(calibrator)
    assert list(as_pandas(Calibrator().fit(library(backtest())).alarms())) == list(expected)


def drawn(figure):
    artists, labels = figure.axes[0].get_legend_handles_labels()
    return dict(zip(labels, artists, strict=True))


@each_library
def test_the_plot_has_one_series_with_its_forecast_and_fan(library):
    past = backtest(models=MODELS)
    calibrator = Calibrator([80, 95], [0.9]).fit(library(past))
    new = as_pandas(calibrator.predict(library(forecasts(models=MODELS)))).query("unique_id == 'b'")
    figure = calibrator.plot("b", "Naive", last=10)
    parts, (low, high) = drawn(figure), figure.axes[0].get_ylim()
    assert parts["outcome"].get_ydata().tolist() == past.y[past.unique_id == "b"].tolist()[-10:]
    assert list(parts["forecast"].get_xdata()) == list(new.ds)
    assert parts["forecast"].get_ydata().tolist() == new.Naive.tolist()
    assert parts["90% quantile"].get_ydata().tolist() == new["Naive-q-90"].tolist()
    for level in (80, 95):
        corners = set(parts[f"{level}% interval"].get_paths()[0].vertices[:, 1])
        assert corners == {*new[f"Naive-lo-{level}"], *new[f"Naive-hi-{level}"]}
        assert low < min(corners) and max(corners) < high
    assert figure._repr_png_().startswith(b"\x89PNG")


def test_first_guesses_and_open_sides_do_not_set_the_scale_of_the_plot():
    for sides in ("auto", "upper"):
        calibrator = Calibrator(sides=sides).fit(backtest(windows=20))
        calibrator.predict(forecasts(after=60))
        low, high = calibrator.plot(ax=Figure().subplots()).axes[0].get_ylim()
        assert 50 < low < 90 and 110 < high < 150


def test_a_name_is_only_text_in_the_plot():
    name = r"$\nonsense{$"
    figure = Calibrator().fit(backtest([name])).plot(name)
    assert figure._repr_png_() and name in figure.axes[0].get_title("left")


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda c: c.plot("z"), "no series 'z'; they have names such as 'a'"),
        (lambda c: c.plot("a", "ETS"), "no model 'ETS'; there are 'LGBM'"),
        (lambda c: c.coverage("shop"), "'horizon', 'series'"),
        (lambda c: pickle.loads(pickle.dumps(c)).backtest(), "that was fitted"),
        (lambda _: Calibrator().coverage(), "fit or update comes first"),
        (lambda _: Calibrator().plot(), "nothing to plot"),
    ],
)
def test_a_view_that_cannot_be_given_says_why(call, message):
    with pytest.raises(ValueError, match=message):
        call(Calibrator().fit(backtest()))


def test_only_long_work_shows_progress(capsys, monkeypatch):
    Calibrator().fit(backtest())
    assert "Calibrating" not in capsys.readouterr().err
    monkeypatch.setattr("ocp_stream.frames._run._SECONDS_BEFORE_PROGRESS", 0)
    Calibrator().fit(backtest())
    assert "Calibrating" in capsys.readouterr().err


def test_alarms_of_several_series_come_in_the_order_of_their_times():
    past = backtest("ab", windows=200, horizon=1)
    past.loc[[180, 300], "y"] += 500
    found = Calibrator().fit(past).alarms()
    assert found[found["state"] == "raised"]["key"].tolist() == ["b", "a"]
