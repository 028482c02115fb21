"""Other weights in the place of PretrainedUP's."""

import contextlib
from unittest import mock

import numpy as np

from ocp_stream.methods._pretrained import network


@contextlib.contextmanager
def using(weights):
    kept = network.aligned(weights)
    with mock.patch.object(network, "load_weights", lambda version: kept):
        yield


def random_weights(seed):
    return np.random.default_rng(seed).normal(0, 0.1 * 3 ** (seed % 4), network.SIZE)


def constant_weights(log_gap, centre=0.0):
    weights = np.zeros(network.SIZE)
    biases = weights[-np.prod(network.SHAPES[-1]) :][: network.OUTPUTS]
    biases[network.CENTRE], biases[network.BELOW :] = centre, log_gap
    return weights
