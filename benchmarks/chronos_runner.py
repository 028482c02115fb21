"""Runs in Chronos-2's own environment: `python chronos_runner.py IN.json OUT.json`.

It forecasts quantiles of the next signed error from the errors before it.
"""

import json
import sys
import time
from pathlib import Path

import torch
from chronos import Chronos2Pipeline


def main() -> None:
    task = json.loads(Path(sys.argv[1]).read_text())
    torch.set_num_threads(1)
    model = Chronos2Pipeline.from_pretrained("amazon/chronos-2", device_map="cpu")
    histories = [torch.tensor(errors, dtype=torch.float32) for errors in task["histories"]]
    start = time.process_time()
    quantiles, _ = model.predict_quantiles(histories, 1, task["levels"], batch_size=32)
    found = [own[0, 0].tolist() for own in quantiles]
    Path(sys.argv[2]).write_text(json.dumps([found, time.process_time() - start]))


if __name__ == "__main__":
    main()
