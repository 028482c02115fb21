"""The contract that every method keeps, and its match with the published rule."""

import copy
import json
import math
import pickle
import subprocess
import sys

import numpy as np
import pytest
from river.conf import Interval

from ocp_stream import OSD, SAOCP, SFOGD, UPOCP, AdaptiveUP, PretrainedUP
from ocp_stream._names import METHOD_NAMES
from ocp_stream.methods._calibrator import MAX_PENDING
from ocp_stream.methods._method import METHODS
from tests import transcriptions
from tests.helpers import Fleet, jsonl, residuals

every_method = pytest.mark.parametrize("kind", METHODS.values(), ids=METHODS)
SCORES = np.abs(np.random.default_rng(1).standard_t(4, 900)) * np.repeat([1, 6, 2], 300)


def test_the_command_knows_every_method():
    assert set(METHOD_NAMES) == set(METHODS)


@pytest.mark.parametrize("alpha", [0.05, 0.23])
@pytest.mark.parametrize(
    ("name", "params"),
    [
        *((name, {}) for name in METHODS if name != "pretrained-up"),  # It has its own tests.
        ("osd", {"lr": 30.0}),
        ("sf-ogd", {"lr": 25.0}),
        ("aci", {"gamma": 0.0513, "window": 37}),
        ("dtaci", {"window": 41}),
        ("p", {"lr": 0.5, "window": 7}),
        ("pi", {"lr": 0.5, "window": 30, "k_i": 20.0, "c_sat": 0.1}),
        ("saocp", {"lifetime": 3}),
        ("agaci", {"window": 41}),
        ("mvp", {"buckets": 7, "window": 30}),
        ("pid", {"lr": 0.5, "window": 7, "c_sat": 0.1}),
    ],
)
def test_matches_its_transcription(name, params, alpha):
    alpha += 1e-7 * math.pi * ("aci" in name)  # Keeps levels off the quantiles' exact steps.
    plain = getattr(transcriptions, name.replace("-", "_"))
    expected = list(plain(SCORES.tolist(), alpha, **params))
    radii = METHODS[name](alpha, **params).update_many(SCORES)
    np.testing.assert_allclose(radii, expected, rtol=1e-8, atol=1e-8)


def test_sf_ogd_matches_online_conformal(reference):
    peer = json.loads((reference / "peers/online_conformal_radii.json").read_text())
    method = SFOGD(1 - peer["coverage"], peer["max_scale"] / 3**0.5, epsilon=0, clip=True)
    np.testing.assert_allclose(method.update_many(peer["scores"]), peer["ScaleFreeOGD"], atol=1e-9)


@pytest.mark.parametrize("alpha", [0.1, 1 - 0.9])
def test_saocp_matches_online_conformal(reference, alpha):
    peer = json.loads((reference / "peers/online_conformal_radii.json").read_text())
    radii = SAOCP(alpha, max_scale=peer["max_scale"], lifetime=8).update_many(peer["scores"])
    np.testing.assert_allclose(radii, peer["SAOCP"], atol=1e-9)


@every_method
def test_every_path_gives_the_same_radii(kind):
    expected = kind(0.1).update_many(SCORES).tolist()
    by_score, by_value, by_id, seen = kind(0.1), kind(0.1), kind(0.1), []
    for i, score in enumerate(SCORES):
        seen.append(by_score.radius)
        by_score.update(score)
        if kind is not PretrainedUP:
            half = max(seen[-1], 0)
            assert by_value.predict_one(0) == by_id.predict_one(0, id=i) == Interval(-half, half)
            by_value.learn_one(0, -score)
            by_id.learn_one(0, score, id=i)
    assert seen == expected
    if kind is PretrainedUP:  # It sees the signs of errors, so its paths are compared on those.
        return
    records = Fleet(kind(0.1)).feed(residuals(SCORES)).intervals
    assert [r["upper"] for r in records] == [None if r == math.inf else max(r, 0) for r in expected]
    assert [r["covered"] for r in records] == (expected >= SCORES).tolist()
    assert [r["next_radius"] for r in records[:-1]] == [
        r if math.isfinite(r) else None for r in expected[1:]
    ]


@every_method
def test_runs_from_the_command(kind, cli):
    records = cli("run", jsonl("in.jsonl", residuals(SCORES)), "--method", kind._name).records
    assert records == Fleet(kind()).feed(residuals(SCORES)).intervals


@every_method
def test_is_a_river_object(kind):
    method = kind(alpha=0.025)
    method.update_many(SCORES)
    assert repr(method).startswith(kind.__name__) and "alpha=0.025" in repr(method)
    assert method.clone().radius == kind(0.025).radius
    assert method.clone({"alpha": 0.2}).alpha == 0.2


@every_method
@pytest.mark.parametrize(
    "duplicate",
    [
        copy.deepcopy,
        lambda method: pickle.loads(pickle.dumps(method)),
        lambda method: method.clone(include_attributes=True),
    ],
)
def test_a_copy_goes_on_alike_and_apart(kind, duplicate):
    method = kind()
    method.update_many(SCORES[:400])
    method.predict_one(1.0, id="late")
    twin = duplicate(method)
    radii = []
    for each in (method, twin):
        each.update(3.0)
        each.learn_one(1.0, 50.0, id="late")
        radii.append(each.update_many(SCORES[400:]).tolist())
    assert radii[0] == radii[1]


@every_method
def test_memory_is_bounded(kind):
    method = kind()
    method.update_many(SCORES)
    size = len(pickle.dumps(method))
    method.update_many(np.tile(SCORES, 10))
    assert len(pickle.dumps(method)) == size


@every_method
@pytest.mark.parametrize("alpha", [-5, 0, 1, 90, math.nan, "0.1", None, True])
def test_bad_alpha_is_refused(kind, alpha):
    with pytest.raises(ValueError, match="alpha is the share"):
        kind(alpha)


@pytest.mark.parametrize(("alpha", "meant"), [(90, "0.1"), (95, "0.05"), (5, "0.05")])
def test_a_percentage_is_explained(alpha, meant):
    with pytest.raises(ValueError, match=f"use alpha={meant}$"):
        UPOCP(alpha)


@every_method
def test_bad_values_leave_the_state_untouched(kind):
    method = kind()
    method.update_many(SCORES)
    before = pickle.dumps(method)
    for call in (
        lambda: method.learn_one(-1e308, 1e308),
        lambda: method.learn_one(0.0, math.nan),
        lambda: method.learn_one(math.inf, 0.0),
        lambda: method.learn_one(0.0, True),
        lambda: method.learn_one(0.0, "1"),
        lambda: method.learn_one(0.0, 1.0, id="unknown"),
        lambda: method.predict_one(math.nan, id=1),
        lambda: method.update(-1.0),
        lambda: method.update_many([1.0, math.nan]),
        lambda: method.update_many([[1.0]]),
    ):
        with pytest.raises((ValueError, TypeError, KeyError)):
            call()
    assert pickle.dumps(method) == before


@every_method
@pytest.mark.parametrize("values", [[10, 12, 11, 13], [0] * 9, [1e300, 0, 1e-320, 1e300] * 80])
def test_bounds_are_ordered_from_the_first_point(kind, values):
    method = kind()
    for y in values:
        interval = method.predict_one(0.0)
        assert interval.lower <= interval.upper
        method.learn_one(0.0, y)
    assert not any(record["warm"] for record in Fleet(kind()).feed(residuals(values[:9])).intervals)


def test_a_late_label_is_judged_against_the_issued_interval():
    method = OSD(alpha=0.1, lr=1)
    method.predict_one(0.0, id="early")
    method.update_many([9.0] * 5)
    method.learn_one(0.0, 1.0, id="early")
    assert method.radius == pytest.approx(6 * 0.9)


def test_pending_ids_are_bounded():
    method = AdaptiveUP()
    for i in range(MAX_PENDING + 3):
        method.predict_one(0.0, id=i)
    assert (method.pending, method.expired) == (MAX_PENDING, 3)
    with pytest.raises(KeyError, match="expired"):
        method.learn_one(0.0, 1.0, id=2)


def test_up_survives_exact_zeros():
    method, scores = UPOCP(), np.abs(np.random.default_rng(0).normal(size=20_000))
    assert np.isfinite(method.update_many(np.zeros(20_000))).all()
    assert np.mean(scores <= method.update_many(scores)) > 0.93


def test_a_newer_pickle_is_refused():
    with pytest.raises(ValueError, match="newer"):
        UPOCP().__setstate__({**UPOCP().__getstate__(), "format": 99})


@pytest.mark.filterwarnings("error", "ignore::ResourceWarning")
@pytest.mark.parametrize("number", [np.float16, np.float32, np.longdouble])
def test_numbers_of_other_precisions_are_checked_alike(number):
    method = AdaptiveUP()
    method.learn_one(number(1), number(2))
    with pytest.raises(ValueError, match="must be finite"):
        method.learn_one(number("inf"), number("inf"))
    assert method.radius == 2


def test_a_score_method_is_not_compiled_again_by_the_next_process():
    probe = (
        "from ocp_stream import MVP; MVP().update_many([1.0]);"
        "print(len(MVP._rule.update_many.stats.cache_misses))"
    )
    misses = [subprocess.check_output([sys.executable, "-c", probe], text=True) for _ in range(2)]
    assert misses[1].strip() == "0"
