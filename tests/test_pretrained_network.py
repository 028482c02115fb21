"""PretrainedUP's network: its arithmetic, its machine code, its weights and their training."""

import hashlib
import os
import platform
import re
import runpy
import subprocess
import sys

import numba
import numpy as np
import pytest

from benchmarks.real_series import run_late
from ocp_stream import AdaptiveUP, PretrainedUP
from ocp_stream.evaluation._series import Prompt
from ocp_stream.methods._pretrained import network, vectors
from tests.networks import using
from tests.test_sharing import later_score, short_backtests
from training.fit import layers_of

RELEASED = {1: "5bdf6f1996cdd0e6", 2: "5a179adc0d06ce12"}
DIGEST = """
import hashlib, math
from ocp_stream import PretrainedUP
y_pred = [50 + (t * 37) % 41 for t in range(3000)]
y = [p + p * ((t * t * 7919) % 1013 - 500) / 2000 + 9 * (t % 12 == 0) for t, p in enumerate(y_pred)]
lower, upper = PretrainedUP().learn_many(y_pred, y)
print(hashlib.sha256(lower.tobytes() + upper.tobytes()).hexdigest())
"""


@numba.njit
def evaluate(weights, inputs, outputs):
    network.evaluate(weights, inputs, outputs)


def test_released_weights_never_change():
    digests = {v: hashlib.sha256(network.load_weights(v)).hexdigest() for v in network.VERSIONS}
    assert {version: digest[:16] for version, digest in digests.items()} == RELEASED


def test_unknown_weights_are_refused():
    with pytest.raises(ValueError, match="weights 99 are not in this ocp-stream"):
        PretrainedUP(weights=99)


def test_the_kernel_is_the_network_that_was_trained():
    weights, outputs = network.load_weights(1), np.zeros(network.OUTPUTS, np.float32)
    for inputs in (
        np.random.default_rng(0).normal(size=(20, network.NETWORK.inputs)).astype(np.float32)
    ):
        values = inputs.astype(float)
        for depth, layer in enumerate(layers_of(network.NETWORK, weights)):
            values = (layer[0] + values @ layer[1:]).clip(0 if depth < 2 else None)
        values = values.clip(-16, 16)
        values[network.BELOW :] = 2 ** values[network.BELOW :]
        evaluate(weights.ctypes.data, inputs, outputs)
        np.testing.assert_allclose(outputs, values, rtol=0.004, atol=1e-5)


def test_logarithms_and_powers_are_as_close_as_they_say():
    log2, exp2 = numba.njit(lambda x: vectors.log2(x)), numba.njit(lambda x: vectors.exp2(x))
    for power in np.linspace(-125, 126, 3001):
        assert log2(2**power) == pytest.approx(power, abs=0.01)
        assert exp2(power) == pytest.approx(2**power, rel=0.004, abs=0)


def test_the_layers_are_vector_instructions_in_float32():
    evaluate(
        network.load_weights(1).ctypes.data, *np.zeros((2, network.NETWORK.inputs), np.float32)
    )
    (code,) = evaluate.inspect_asm().values()
    vector, single = (
        ("mulps", "mulss") if platform.machine() == "x86_64" else ("fmul\tv", "fmul\ts")
    )
    assert (
        len(re.findall(vector, code))
        >= network.NETWORK.ends[-1] / 17
        > len(re.findall(single, code))
    )
    assert not re.search("fmadd|fmla", code)


def test_another_processor_gives_the_same_bits():
    def digest(**settings):
        command = [sys.executable, "-c", DIGEST]
        return subprocess.check_output(command, env=os.environ | settings)

    assert digest() == digest(NUMBA_CPU_NAME="generic", NUMBA_CACHE_DIR="cache")


def test_a_short_training_of_the_second_network_repeats_itself_and_is_useful(monkeypatch):
    def train(path):
        monkeypatch.setattr(sys, "argv", ["", path, "--streams", "1500", "--steps", "500"])
        runpy.run_module("training", run_name="__main__")
        return np.load(path)

    one, two = train("one.npy"), train("two.npy")
    assert one.tobytes() == two.tobytes()
    with using(one, version=2):
        trained = short_backtests(windows=3)
    assert later_score(trained) < 0.95 * later_score(short_backtests(weights=1, windows=3))


def test_a_short_training_repeats_itself_and_gives_a_useful_network(monkeypatch):
    def train(path):
        monkeypatch.setattr(
            sys, "argv", ["", path, "--weights", "1", "--streams", "1500", "--steps", "2000"]
        )
        runpy.run_module("training", run_name="__main__")
        return np.load(path)

    one, two = train("one.npy"), train("two.npy")
    assert one.tobytes() == two.tobytes()
    rng = np.random.default_rng(0)
    y_pred = rng.lognormal(3, 1, 2000)
    series = Prompt(y_pred * rng.lognormal(0, 0.2, 2000), y_pred)
    with using(one):
        trained = run_late(PretrainedUP(), series, 0).interval_score(0.05)
    assert trained < 0.7 * run_late(AdaptiveUP(), series, 0).interval_score(0.05)
