"""Other weights in the place of PretrainedUP's."""

import contextlib
from unittest import mock

import numpy as np

from ocp_stream.methods._pretrained import network


@contextlib.contextmanager
def using(weights, version=1):
    kept = {own: network.load_weights(own) for own in network.VERSIONS}
    with mock.patch.object(
        network, "load_weights", (kept | {version: network.aligned(weights)}).get
    ):
        yield


def random_weights(seed, shape=network.NETWORK):
    return np.random.default_rng(seed).normal(0, 0.1 * 3 ** (seed % 4), shape.ends[-1])


def constant_weights(log_gap, centre=0.0, shape=network.NETWORK):
    weights = np.zeros(shape.ends[-1])
    biases = weights[shape.ends[-2] :][: network.OUTPUTS]
    biases[network.CENTRE], biases[network.BELOW :] = centre, log_gap
    return weights
