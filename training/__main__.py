"""Train PretrainedUP's network on made-up series, and write its weights."""

import argparse
import os
from pathlib import Path

# How a product of matrices is rounded depends on the threads that share it.
os.environ["OPENBLAS_NUM_THREADS"] = "1"

import numpy as np

from training.examples import made_up_examples
from training.fit import fit


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m training", description=__doc__)
    parser.add_argument("out", type=Path, help="the .npy file to write")
    parser.add_argument("--streams", type=int, default=100_000, help="how many series to make up")
    parser.add_argument("--steps", type=int, default=250_000, help="of gradient descent")
    parser.add_argument("--seed", type=int, default=0)
    args = parser.parse_args()
    rng = np.random.default_rng(args.seed)
    with args.out.open("wb") as file:  # Opened first, so that a wrong path costs no training.
        examples = made_up_examples(args.streams, rng)
        print(f"{len(examples.errors):,} examples from {args.streams:,} series", flush=True)
        np.save(file, fit(examples, args.steps, rng))


if __name__ == "__main__":
    main()
