"""Train PretrainedUP's newest network on made-up series, and write its weights."""

import argparse
import os
from pathlib import Path

# How a product of matrices is rounded depends on the threads that share it.
os.environ["OPENBLAS_NUM_THREADS"] = "1"

import numpy as np

from ocp_stream.methods._pretrained import horizons, network
from training import examples, horizon_examples
from training.fit import fit

#: For each version: the network in its file, its examples, their series, and the steps.
_RECIPES = {
    1: (network.NETWORK, examples.made_up_examples, 100_000, 250_000),
    2: (horizons.NETWORK, horizon_examples.made_up_examples, 250_000, 150_000),
}


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m training", description=__doc__)
    parser.add_argument("out", type=Path, help="the .npy file to write")
    parser.add_argument("--weights", type=int, choices=_RECIPES, default=max(_RECIPES))
    parser.add_argument("--streams", type=int, help="how many series to make up")
    parser.add_argument("--steps", type=int, help="of gradient descent")
    parser.add_argument("--seed", type=int, default=0)
    args = parser.parse_args()
    shape, make_examples, streams, steps = _RECIPES[args.weights]
    streams, rng = args.streams or streams, np.random.default_rng(args.seed)
    with args.out.open("wb") as file:  # Opened first, so that a wrong path costs no training.
        made = make_examples(streams, rng)
        print(f"{len(made.errors):,} examples from {streams:,} series", flush=True)
        np.save(file, fit(shape, made, args.steps or steps, rng))


if __name__ == "__main__":
    main()
