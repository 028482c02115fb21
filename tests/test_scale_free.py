"""The published methods that take their scale from the scores, on the streams that test it."""

import math

import numpy as np
import pytest

from benchmarks.real_series import run_late
from ocp_stream import MVP, SAOCP, AgACI, Bands, PIDControl
from ocp_stream.evaluation._series import Prompt
from ocp_stream.methods._saocp import _EXPERT_SIZE, DOUBLINGS
from tests.helpers import Fleet, coverage, jsonl, noisy, residuals
from tests.stored import errors

every_kind = pytest.mark.parametrize("kind", [SAOCP, AgACI, MVP, PIDControl])
STEPS = np.arange(4000)
ERRORS = np.random.default_rng(0).normal(size=len(STEPS))
SCORES, LATER = np.abs(ERRORS), STEPS >= 2000


@every_kind
def test_the_radii_are_in_the_units_of_the_scores(kind):
    radii = kind().update_many(SCORES)
    for unit in (1e-250, 1e-9, 1e12, 1e290):
        np.testing.assert_allclose(kind().update_many(SCORES * unit) / unit, radii, rtol=1e-8)
    assert (kind().update_many(SCORES * 2.0**80) == radii * 2.0**80).all()


@every_kind
@pytest.mark.parametrize("alpha", [0.01, 0.05, 0.2])
@pytest.mark.parametrize("before", [1, 0, 1e-3, 1e3])
def test_it_recovers_from_errors_of_another_size(kind, alpha, before):
    scores = SCORES * np.where(LATER, 1, before)
    radii = kind(alpha).update_many(scores)
    assert np.isfinite(radii).all()
    assert np.mean((scores <= radii)[LATER]) == pytest.approx(1 - alpha, abs=0.01 + alpha / 10)
    assert radii[2600:].mean() == pytest.approx(np.quantile(SCORES, 1 - alpha), rel=0.15)


@every_kind
@pytest.mark.parametrize("at", [0, 1, 10, 2000])
def test_one_glitch_does_not_widen_the_intervals(kind, at):
    scores = np.where(at == STEPS, 1e300, SCORES)
    radii = kind().update_many(scores)[max(at + 1, 2) :]  # One score alone cannot be doubted.
    assert radii.max() < 3 * SCORES.max() and radii[:500].mean() < 3
    assert np.mean(scores[-len(radii) :] <= radii) == pytest.approx(0.95, abs=0.01)


@every_kind
def test_exact_forecasts_get_no_width(kind):
    assert not kind().update_many(np.zeros(3000)).any()


@every_kind
@pytest.mark.parametrize(
    "scores",
    [np.full(len(STEPS), 0.3), np.round(1.5 * SCORES), STEPS * 1.0, SCORES * (STEPS % 7 == 0)],
    ids=["constant", "counts", "rising", "mostly zero"],
)
def test_scores_that_repeat_or_only_rise_are_covered(kind, scores):
    radii = kind().update_many(scores)[LATER]
    assert np.mean(scores[LATER] <= radii) > 0.935 and radii.max() <= 2 * scores.max()


@every_kind
@pytest.mark.parametrize("sides", ["asymmetric", "upper", "lower"])
def test_each_kind_of_side_is_covered(kind, sides):
    records = Fleet(Bands(kind(), sides=sides)).feed(residuals(1e-7 * (ERRORS + 3))).intervals
    assert coverage(records[200:]) == pytest.approx(0.95, abs=0.012)


@every_kind
def test_late_outcomes_are_covered(kind):
    run = run_late(kind(), Prompt(1e9 * ERRORS, np.zeros(len(ERRORS))), lag=24)
    assert np.isfinite(run.sizes).all()
    assert run.covered[200:].mean() == pytest.approx(0.95, abs=0.025)


@pytest.mark.parametrize(
    ("method", "params"),
    [
        (SAOCP(lifetime=3), "lifetime=3"),
        (SAOCP(max_scale=90), "max_scale=90"),
        (AgACI(window=30), "window=30"),
        (MVP(buckets=9, window=30), "buckets=9 window=30"),
        (PIDControl(lr=0.3, window=30, c_sat=2), "lr=0.3 window=30 c_sat=2"),
    ],
)
def test_a_restarted_command_goes_on_with_its_parameters(cli, method, params):
    given, flags = noisy(600), ["--method", method._name]
    flags += [f"--param={param}" for param in params.split()]
    before = cli("run", jsonl("in.jsonl", given[:301]), "--state", "state", *flags).records
    after = cli("run", jsonl("in.jsonl", given), "--state", "state").records
    assert before + after == Fleet(method).feed(given).intervals
    assert before + after != Fleet(type(method)()).feed(given).intervals


@pytest.mark.parametrize(
    ("kind", "name", "value"),
    [
        (SAOCP, "max_scale", 0),
        (SAOCP, "max_scale", 1e308),
        (SAOCP, "lifetime", 2.5),
        (AgACI, "window", 0),
        (MVP, "buckets", 1),
        (MVP, "window", None),
        (PIDControl, "lr", -1),
        (PIDControl, "c_sat", 0),
    ],
)
def test_a_bad_parameter_is_named(kind, name, value):
    with pytest.raises(ValueError, match=f"^{name} "):
        kind(**{name: value})


@pytest.mark.parametrize(
    ("kind", "released"),
    [
        (SAOCP, 15743.40332265),
        (AgACI, 16165.74006971),
        (MVP, 17661.91517316),
        (PIDControl, 15240.49476822),
    ],
)
def test_the_defaults_keep_their_numbers(kind, released):
    assert kind().update_many(np.abs(errors(0, 700))).sum() == pytest.approx(released, rel=1e-9)


@pytest.mark.parametrize("lifetime", [1, 2, 3])
def test_saocp_has_room_for_its_experts_at_any_age(lifetime):
    """Kernels check no bounds, so one too many would overwrite the window."""
    method, most = SAOCP(lifetime=lifetime), 0
    for score in np.resize(SCORES, 8 * 2**DOUBLINGS).tolist():
        method.update(score)
        most = max(most, method._state["state"]["experts"].item())
    room = method._params["window_at"].item() / _EXPERT_SIZE
    assert room / 2 < most <= room


def test_pid_keeps_its_bound_when_the_scorecaster_is_always_short():
    scores = 3.0 ** np.arange(600)
    c_sat, count = 0.5, len(scores)
    missed = np.mean(scores > PIDControl(c_sat=c_sat).update_many(scores))
    assert missed <= 0.05 + c_sat * math.pi / (2 * math.log(count)) + 2 / count
    assert np.mean(scores > PIDControl(c_sat=1e6).update_many(scores)) > 0.9
