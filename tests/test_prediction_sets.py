"""ConformalClassifier, its metrics, and the flow that serves its sets."""

import json
import math
import os
import pickle
import subprocess
import sys
from datetime import timedelta

import numpy as np
import pytest
from bytewax.recovery import RecoveryConfig, init_db_dir
from bytewax.testing import TestingSink as Sink
from bytewax.testing import TestingSource as Source
from bytewax.testing import run_main
from river import (
    base,
    checks,
    compat,
    datasets,
    evaluate,
    linear_model,
    metrics,
    naive_bayes,
    preprocessing,
    tree,
    utils,
)
from sklearn.linear_model import SGDClassifier

from benchmarks import sets as benchmark
from flows import prediction_sets
from ocp_stream import ACI, OSD, UPOCP, AdaptiveUP, Bands, ConformalClassifier, PretrainedUP
from ocp_stream.learners import _sets
from ocp_stream.learners.metrics import (
    Coverage,
    LongestMissRun,
    MeanSetSize,
    progressive_val_intervals,
)
from tests.helpers import ROOT

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")


class Echo(base.Classifier):
    """Its probabilities are the features."""

    def learn_one(self, x, y):
        if y == "refused":
            raise ValueError("refused")

    def predict_proba_one(self, x):
        return dict(x)


class LabelOnly(Echo):
    predict_proba_one = base.Classifier.predict_proba_one

    def predict_one(self, x):
        return max(x, key=x.get)


def rows(count, labels="abcd", weights=(0.5, 0.5, 0.5, 0.5), seed=0):
    """Honest probabilities, and labels drawn from them."""
    rng = np.random.default_rng(seed)
    chances = rng.dirichlet(weights, count)
    drawn = (chances.cumsum(axis=1) < rng.random((count, 1))).sum(axis=1)
    return [
        (dict(zip(labels, p, strict=True)), labels[i])
        for p, i in zip(chances.tolist(), drawn, strict=True)
    ]


def drive(model, stream, delay=0, ids=False):
    sets = []
    for t, (x, _) in enumerate(stream):
        sets.append(model.predict_one(x, with_set=True, id=t if ids else None))
        if t >= delay:
            model.learn_one(*stream[t - delay], id=t - delay if ids else None)
    return sets


def coverage(sets, stream, start=200, of=None):
    pairs = list(zip(sets, stream, strict=True))[start:]
    return np.mean([y in labels for labels, (_, y) in pairs if of in (None, y)])


def size(sets):
    return np.mean([len(labels) for labels in sets])


def logistic():
    return preprocessing.StandardScaler() | linear_model.LogisticRegression()


@pytest.mark.parametrize("make", [logistic, tree.HoeffdingTreeClassifier])
def test_passes_rivers_checks(make):
    checks.check_estimator(ConformalClassifier(make()))


@pytest.mark.parametrize("name", benchmark.CHOSEN_ON)
def test_real_streams_are_covered_with_sets_as_small_as_split_conformals(name):
    ratios = []
    for kind, run in benchmark.runs_on(benchmark.CHOSEN_ON[name](), 2500).items():
        for level in benchmark.LEVELS:
            covered, mean = (each[200:].mean() for each in benchmark.wrapper()(run, level))
            assert covered == pytest.approx(level, abs=0.015), kind
            ratios += [mean / theirs for theirs in run.baseline_sizes(covered)]
    assert np.mean(ratios) < 1 and max(ratios) < 1.1


@pytest.mark.parametrize(
    ("classifier", "change", "most"),
    [
        (LabelOnly(), lambda x: x, 3.1),
        (preprocessing.Binarizer(0.3) | LabelOnly(), lambda x: x, 3.3),
        (Echo(), lambda x: {label: round(p) for label, p in x.items()}, 3.0),
        (Echo(), lambda x: {label: p**200 for label, p in x.items()}, 2.5),
        (Echo(), lambda x: {}, 3.4),
    ],
)
def test_ties_and_poor_probabilities_do_not_move_the_coverage(classifier, change, most):
    stream = [(change(x), y) for x, y in rows(1500)]
    sets = drive(ConformalClassifier(classifier, 0.8), stream)
    assert coverage(sets, stream) == pytest.approx(0.8, abs=0.01)
    assert size(sets[200:]) < most


def test_a_scikit_learn_model_needs_no_probabilities_but_other_errors_show():
    model = ConformalClassifier(compat.convert_sklearn_to_river(SGDClassifier(), [0, 1]), 0.5)
    sets = drive(model, [({"x": t % 2 - 0.5}, t % 2) for t in range(40)])
    assert {0} in sets[20::2] and {1} in sets[21::2]
    broken = LabelOnly()
    broken.predict_proba_one = lambda x: x.typo
    with pytest.raises(AttributeError, match="typo"):
        ConformalClassifier(broken).predict_set_one({"a": 1})


def test_ties_go_to_the_labels_that_the_favourite_is_confused_with():
    rng = np.random.default_rng(0)
    stream = [({y: 1}, (y + int(rng.random() < 0.3)) % 10) for y in rng.integers(0, 10, 1500)]
    assert size(drive(ConformalClassifier(Echo(), 0.9), stream)[500:]) < 2


def test_ties_are_drawn_for_each_row_while_no_label_comes():
    model = ConformalClassifier(LabelOnly(), 0.8)
    drive(model, [({"a": t}, "ab"[t % 10 == 0]) for t in range(500)])
    assert 0.7 < np.mean(["a" in model.predict_set_one({"a": t}) for t in range(500)]) < 0.98


def test_a_set_holds_the_likeliest_labels_whatever_their_scale():
    stream = rows(400)
    sets = drive(ConformalClassifier(Echo(), 0.8), stream)
    for labels, (x, _) in zip(sets, stream, strict=True):
        assert labels == set(sorted(x, key=x.get, reverse=True)[: len(labels)])
    scaled = [
        ({n: p * 1e300 / (t + 1) for n, p in x.items()}, y) for t, (x, y) in enumerate(stream)
    ]
    assert drive(ConformalClassifier(Echo(), 0.8), scaled) == sets


def test_labels_of_any_hashable_type():
    labels = (("a", 1), frozenset(), 0, "")
    names = dict(zip("abcd", labels, strict=True))
    expected = drive(ConformalClassifier(Echo(), 0.8), rows(200))
    found = drive(ConformalClassifier(Echo(), 0.8), rows(200, labels))
    assert found == [{names[each] for each in own} for own in expected]


@pytest.mark.parametrize("bad", [math.nan, math.inf, -1.0])
def test_broken_probabilities_are_pointed_out(bad):
    with pytest.warns(RuntimeWarning, match="negative or not finite"):
        assert ConformalClassifier(Echo()).predict_set_one({"a": bad, "b": 1}) == {"a", "b"}


@pytest.mark.parametrize("per_class", [False, True])
def test_a_class_that_appears_midway_is_missed_once_and_then_learned(per_class):
    stream = [row for t, row in enumerate(datasets.ImageSegments()) if t > 1000 or row[1] != "sky"]
    first = [y for _, y in stream].index("sky")
    model = ConformalClassifier(naive_bayes.GaussianNB(), 0.9, per_class=per_class)
    sets = drive(model, stream)
    assert not any("sky" in labels for labels in sets[: first + 1])
    assert coverage(sets, stream, first) == pytest.approx(0.9, abs=0.02)
    assert size(sets[first + 200 : first + 500]) < 1.2 * size(sets[first - 300 : first])


def test_unseen_labels_count_as_misses():
    stream = [(x, t if t % 25 == 0 else y) for t, (x, y) in enumerate(rows(2000))]
    sets = drive(ConformalClassifier(Echo(), 0.9), stream)
    assert coverage(sets, stream) == pytest.approx(0.9, abs=0.01)


def test_a_flood_of_unseen_labels_is_soon_over():
    stream = [(x, t if 500 <= t < 600 else y) for t, (x, y) in enumerate(rows(1100))]
    sets = drive(ConformalClassifier(Echo(), 0.9), stream)
    assert size(sets[750:]) < 1.15 * size(sets[200:500])


def test_each_class_can_have_its_own_coverage():
    stream = rows(4000, "abc", (4, 2, 0.7))
    together = drive(ConformalClassifier(Echo(), 0.9), stream)
    apart = drive(ConformalClassifier(Echo(), 0.9, per_class=True), stream, delay=10, ids=True)
    assert coverage(together, stream, of="c") < 0.7
    assert [coverage(apart, stream, of=y) for y in "abc"] == pytest.approx([0.9] * 3, abs=0.02)


def test_misses_stay_within_the_bound_against_an_adversary():
    model, excess = ConformalClassifier(Echo(), 0.9), 0.0
    for t, (x, _) in enumerate(rows(3000)):
        labels = model.predict_set_one(x)
        y = (min if t // 700 % 2 else max)(x, key=x.get)
        excess += (y not in labels) - 0.1
        assert abs(excess) <= 40
        model.learn_one(x, y)


@pytest.mark.parametrize("ids", [True, False])
def test_a_late_label_is_judged_against_the_set_that_went_out(ids):
    stream, method = rows(600), OSD(0.2, lr=0.125)
    model = ConformalClassifier(Echo(), method=method)
    sets = drive(model, stream, delay=30, ids=ids)
    # The sets from before the first label had nothing to go by, and teach the method nothing.
    excess = sum((stream[t][1] not in sets[t]) - 0.2 for t in range(31, 570))
    assert model._sets._shared.radius.value == pytest.approx(0.125 * excess)
    assert method.radius == 0


def test_labels_that_come_in_batches_do_not_make_the_sets_swing():
    stream, model, sizes = rows(3000), ConformalClassifier(Echo(), 0.8), []
    for start in range(0, 3000, 300):
        batch = list(enumerate(stream[start : start + 300]))
        sizes.append(size([model.predict_set_one(x, id=i) for i, (x, _) in batch]))
        for i, (x, y) in batch:
            model.learn_one(x, y, id=i)
    assert max(sizes[4:]) < 1.25 * min(sizes[4:])


def test_labels_that_are_slower_when_missed_keep_the_coverage():
    model, due, covered = ConformalClassifier(Echo(), 0.8), {}, []
    for t, (x, y) in enumerate(rows(3000)):
        covered.append(y in model.predict_set_one(x, id=t))
        due.setdefault(t + (0 if covered[-1] else 50), []).append((x, y, t))
        for row in due.pop(t, ()):
            model.learn_one(*row)
    assert np.mean(covered[500:]) == pytest.approx(0.8, abs=0.015)


def test_late_labels_that_cannot_be_matched_are_pointed_out():
    stream = [(x, y) for x, y in datasets.Phishing().take(300)]
    model = preprocessing.StandardScaler() | ConformalClassifier(linear_model.LogisticRegression())
    with pytest.warns(RuntimeWarning, match="same id= to predict_set_one"):
        drive(model, stream, delay=20)


def test_an_unknown_id_trains_the_classifier_and_leaves_issued_sets_alone():
    model = ConformalClassifier(naive_bayes.GaussianNB())
    drive(model, [({"x": 0}, "b")] * 2)
    assert model.predict_set_one({"x": 1}) == {"b"}
    with pytest.warns(RuntimeWarning, match="no pending set"):
        model.learn_one({"x": 2}, "a", id="new")
    assert "a" in model.predict_proba_one({"x": 2})
    before = model._sets._shared.radius.value
    model.learn_one({"x": 1}, "a")  # A miss, although the set would by now hold it.
    assert model._sets._shared.radius.value > before


def test_asking_changes_nothing_and_a_history_calibrates():
    stream = [(x, y) for x, y in datasets.Phishing().take(400)]
    asked, silent = (ConformalClassifier(logistic(), 0.8) for _ in range(2))
    for x, y in stream[:300]:
        assert asked.predict_set_one(x) == asked.predict_set_one(dict(reversed(x.items())))
        asked.learn_one(x, y)
        silent.learn_one(x, y)
    assert drive(asked, stream[300:]) == drive(silent, stream[300:], ids=True)


def test_wraps_or_ends_a_pipeline_alike():
    stream, inner = list(datasets.Phishing()), linear_model.LogisticRegression()
    wrapping = ConformalClassifier(logistic(), 0.9)
    ending = preprocessing.StandardScaler() | ConformalClassifier(inner, 0.9)
    losses = {
        evaluate.progressive_val_score(stream, each.clone(), metrics.LogLoss()).get()
        for each in (wrapping, ending, logistic())
    }
    assert len(losses) == 1
    assert drive(wrapping, stream) == drive(ending, stream)


@pytest.mark.parametrize("metric", [metrics.Accuracy, metrics.LogLoss])
def test_rivers_validation_can_pass_ids_and_weights(metric):
    stream = [(x, y, {"id": i}) for i, (x, y) in enumerate(datasets.Phishing().take(300))]
    model, twin = (ConformalClassifier(logistic(), 0.8) for _ in range(2))
    evaluate.progressive_val_score(stream, model, metric(), delay=10)
    progressive_val_intervals(stream, twin, Coverage(), delay=10)
    assert all(model.predict_set_one(x) == twin.predict_set_one(x) for x, *_ in stream)
    before = model.predict_proba_one(stream[0][0])
    model.learn_one(*stream[0][:2], w=5.0)
    twin.learn_one(*stream[0][:2])
    assert before != model.predict_proba_one(stream[0][0]) != twin.predict_proba_one(stream[0][0])


def test_metrics_count_sets():
    stream = [(x, y) for x, y in datasets.ImageSegments().take(300)]
    model = preprocessing.MinMaxScaler() | ConformalClassifier(tree.HoeffdingTreeClassifier(), 0.8)
    sets = drive(model.clone(), stream, ids=True)
    both, last = Coverage() + MeanSetSize(), utils.Rolling(MeanSetSize, window_size=50)
    progressive_val_intervals(stream, model, [both, last])
    expected = [coverage(sets, stream, 0), size(sets), size(sets[-50:])]
    assert [*both.get(), last.get()] == pytest.approx(expected)
    for metric in (Coverage(), MeanSetSize(), LongestMissRun()):
        for not_a_set in ("cat", {"cat": 0.0}):
            with pytest.raises(TypeError, match="set of labels"):
                metric.update("cat", not_a_set)


@pytest.mark.parametrize("id", [None, 7])
@pytest.mark.parametrize(
    ("y", "options", "error"),
    [
        (None, {}, "y is missing"),
        (math.nan, {}, "y is missing"),
        (["a"], {}, "hashable"),
        ("refused", {}, "refused"),
        ("a", {"colour": 1}, "takes no colour"),
        ("a", {"id": []}, "unhashable"),
    ],
)
def test_bad_input_changes_nothing(y, options, error, id):
    model = ConformalClassifier(Echo())
    drive(model, rows(30))
    model.predict_set_one({"a": 1}, id=id)
    before = pickle.dumps(model)
    with pytest.raises((TypeError, ValueError), match=error):
        model.learn_one({"a": 1}, y, **{"id": id} | options)
    with pytest.raises(TypeError, match="predict_proba_one takes no colour"):
        model.predict_set_one({"a": 1}, colour=1)
    assert pickle.dumps(model) == before


@pytest.mark.parametrize(
    ("options", "error"),
    [
        ({"confidence_level": 95}, "between 0 and 1"),
        ({"confidence_level": None}, "between 0 and 1"),
        ({"confidence_level": ACI()}, "by name"),
        ({"confidence_level": 0.95, "method": ACI(0.1)}, "disagree"),
        ({"method": PretrainedUP()}, "with a radius"),
        ({"method": Bands()}, "with a radius"),
        ({"method": AdaptiveUP(season=7)}, "no seasons"),
        ({"per_class": "no"}, "true or false"),
        ({"classifier": linear_model.LinearRegression()}, "River classifier"),
        ({"classifier": Echo}, "River classifier"),
    ],
)
def test_settings_are_checked(options, error):
    with pytest.raises((TypeError, ValueError), match=error):
        ConformalClassifier(**{"classifier": Echo()} | options)


@pytest.mark.parametrize(
    ("name", "value"), [("confidence_level", 0.7), ("method", OSD(0.3)), ("per_class", True)]
)
def test_a_setting_can_be_assigned_until_something_is_learned(name, value):
    assigned, stream = ConformalClassifier(Echo()), rows(150)
    other, usual = getattr(assigned, name), drive(assigned.clone(), stream)
    setattr(assigned, name, value)
    sets = drive(assigned, stream)
    assert sets == drive(ConformalClassifier(Echo(), **{name: value}), stream) != usual
    assert sets == drive(assigned.clone(), stream)
    with pytest.raises(AttributeError, match=f"its own {name}"):
        setattr(assigned, name, other)


def test_only_a_methods_settings_are_used():
    method = OSD(0.2)
    method.update(3.0)
    with pytest.warns(RuntimeWarning, match="start afresh"):
        model = ConformalClassifier(Echo(), method=method)
    assert model.confidence_level == 0.8
    for each in (model, pickle.loads(pickle.dumps(model))):
        with pytest.raises(AttributeError, match="assign a new method"):
            each.method.lr = 5


@pytest.mark.parametrize("ids", [True, False])
@pytest.mark.parametrize("options", [{}, {"per_class": True}, {"method": OSD(0.2)}])
def test_a_copy_goes_on_alike_and_apart_with_labels_outstanding(options, ids):
    stream, model = rows(300), ConformalClassifier(Echo(), 0.8, **options)
    drive(model, stream[:200], delay=20, ids=ids)

    def go_on(each):
        for t in range(180, 200):
            each.learn_one(*stream[t], id=t if ids else None)
        return drive(each, stream[200:])

    copies = [pickle.loads(pickle.dumps(model)), model.clone(include_attributes=True)]
    assert [go_on(each) for each in copies] == [go_on(model)] * 2


def test_a_pickle_of_a_newer_release_is_refused():
    model = ConformalClassifier(Echo())
    with pytest.raises(ValueError, match="newer ocp-stream"):
        model.__setstate__(model.__getstate__() | {"format": 99})


def test_memory_is_bounded_when_labels_never_come_or_never_repeat(monkeypatch):
    for limit in ("MAX_PENDING", "MAX_LABELS"):
        monkeypatch.setattr(_sets, limit, 5)
    model, sizes = ConformalClassifier(Echo()), []
    for t in range(1000, 7000):
        for id in (t, -t):
            model.predict_set_one({t: 1}, id=id)
        model.learn_one({t: 1}, t if t % 2 else -t, id=t)
        if t in (3999, 6999):
            sizes.append(len(pickle.dumps(model)))
    assert sizes[1] < 1.01 * sizes[0]


def served():
    """By the flow as it is, in a process whose strings hash differently from this one's."""
    command = [sys.executable, "-m", "bytewax.run", "flows.prediction_sets"]
    environment = os.environ | {"PYTHONHASHSEED": "random"}
    lines = subprocess.check_output(command, cwd=ROOT, env=environment, timeout=180).splitlines()
    return [json.loads(line) for line in lines]


def test_the_flow_serves_sets_raises_an_alarm_and_survives_a_crash(tmp_path):
    records, stream = served(), list(datasets.ImageSegments())
    north = [record["set"] for record in records if record["key"] == "north"]
    assert coverage(north, stream) == pytest.approx(0.9, abs=0.015)
    raised, cleared = (record for record in records if "set" not in record)
    assert (raised["key"], raised["raised"], cleared["raised"]) == ("south", True, False)
    assert 1500 < raised["id"] < 1530

    # The crash comes while the evidence for the alarm is building up.
    items, output = list(prediction_sets.messages())[:6400], []
    cut = items.index(("south", {"id": 1503, "y": stream[1503][1]}))
    stray = ("west", {"id": 0, "y": "sky"})
    source = Source([*items[:cut], Source.ABORT(), *items[cut:], stray], batch_size=500)
    flow = prediction_sets.build(source, Sink(output))
    init_db_dir(tmp_path, 1)
    for _ in range(2):
        assert raised not in [record for _, record in output]
        run_main(flow, epoch_interval=timedelta(0), recovery_config=RecoveryConfig(tmp_path))
    resumed = [record for key, record in output if key == "south"]
    assert raised in resumed
    assert resumed == [record for record in records if record["key"] == "south"][: len(resumed)]
    assert ["error" in record for key, record in output if key == "west"] == [True]


def test_a_clone_takes_the_level_of_its_new_method_unless_one_was_given():
    plain = ConformalClassifier(naive_bayes.GaussianNB())
    for model in (plain, plain.clone(), pickle.loads(pickle.dumps(plain))):
        clone = model.clone({"method": UPOCP(alpha=0.1)})
        assert clone.confidence_level == 0.9
        assert clone.clone({"method": UPOCP(alpha=0.2)}).confidence_level == 0.8
    with pytest.raises(ValueError, match="disagree"):
        plain.clone({"confidence_level": 0.8}).clone({"method": UPOCP(alpha=0.1)})
