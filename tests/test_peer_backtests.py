"""The comparison with other tools: its backtests, and what it makes of the tools' answers."""

import numpy as np
from statsforecast.models import Naive
from statsforecast.utils import ConformalIntervals

from benchmarks import peers
from benchmarks.backtests import backtests_in
from benchmarks.common import Context
from benchmarks.peer_backtests import statsforecast_bounds
from ocp_stream.evaluation._yardstick import Backtest


def test_the_replayed_intervals_are_those_of_a_real_model():
    y, times = np.random.default_rng(0).normal(size=16).cumsum(), np.arange(1, 16)
    cutoffs = (times - 1) // 3 * 3
    backtest = Backtest(0 * times, cutoffs, times, times - cutoffs, y[times], y[cutoffs])
    model = Naive(prediction_intervals=ConformalIntervals(n_windows=4, h=3))
    real = model.forecast(y[:13], h=3, level=[95])
    found = statsforecast_bounds(backtest, 0.05)[:, -3:]
    np.testing.assert_allclose(found, [real["lo-95"], real["hi-95"]])


def test_a_backtest_is_made_from_the_last_outcomes_without_seeing_them(tmp_path):
    rows = [f"a,{t},{1 if t < 96 else 9},0,1\n" for t in range(100)]
    (tmp_path / "sales.csv").write_text("".join(["key,ts,y,y_pred,horizon\n", *rows]))
    backtest = backtests_in(tmp_path, quick=False)["sales"]
    assert backtest.time.tolist() == list(range(52, 100))
    assert backtest.horizon.tolist() == [1, 2, 3, 4] * 12
    assert backtest.y[-5:].tolist() == [1, 9, 9, 9, 9] and (backtest.y_pred == 1).all()


def test_the_comparison_scores_what_the_other_tools_answer(tmp_path, monkeypatch):
    def ask(context, runner, task):
        """In place of tools that need environments of their own: one never covers, one always."""
        if runner == "peer_runner":
            return {"narrow": ([[0] * len(own[task["start"] :]) for own in task["series"]], 2)}
        return [[-99, 99, -99, 99]] * len(task["histories"]), 1

    errors = np.random.default_rng(0).normal(size=300)
    rows = [f"a,{t},{50 + error},50\n" for t, error in enumerate(errors)]
    (tmp_path / "sales.csv").write_text("".join(["key,ts,y,y_pred\n", *rows]))
    monkeypatch.setattr(peers, "ask", ask)
    lines = "\n".join(peers.run(Context(True, tmp_path, tmp_path))).splitlines()
    rows = {cells[0]: cells[1:] for line in lines if (cells := line.split())}
    assert float(rows["ocp-stream"][0]) > 0 and rows["PretrainedUP"][0] == "1.000"
    assert float(rows["narrow"][0]) > 2 and rows["narrow"][2] == "0.0%"
    assert float(rows["sales"][-3]) > 10 and rows["sales"][-1] == "100.0%"
