"""Flags of `run` that would have no effect beside the other flags."""

import argparse
import logging
import math
from typing import Any

from ocp_stream.cli._flags import UsageError
from ocp_stream.cli._given import is_typed, refuse_unused, warn_of_unused

_log = logging.getLogger("ocp_stream")


def check_inputs_and_outputs(args: argparse.Namespace, outputs: dict[str, str]) -> None:
    from ocp_stream._kafka.options import SCHEME
    from ocp_stream._service.alertmanager import is_web_address
    from ocp_stream.records._encode import format_of

    outputs = {name: target for name, target in outputs.items() if not is_web_address(target)}
    topics = [name for name in args.inputs if name.startswith(SCHEME)]
    files = [target for target in outputs.values() if not target.startswith(SCHEME)]
    written = [format_of(path, args.format) for path in files]
    written += ["avro" if args.format == "avro" else "jsonl"] * (len(outputs) - len(files))
    writes_avro = args.format == "avro" and len(files) < len(outputs)
    if args.format == "avro" and not writes_avro:
        refuse_unused(args, "format", "here: only a topic can get Avro")
    elif args.format not in written:
        why = "here: a file's extension decides its format, and a topic never gets CSV or Parquet"
        refuse_unused(args, "format", why)
    if writes_avro and not args.schema_registry:
        raise UsageError("--format avro needs --schema-registry URL")
    if not (topics or writes_avro):
        refuse_unused(args, "schema_registry", "without a kafka:// input or --format avro")
    if args.exactly_once and len(files) == len(outputs):
        refuse_unused(args, "exactly_once", "without a kafka:// output; files never get repeats")
        args.exactly_once = False
    if args.exactly_once and not args.state:
        raise UsageError("--exactly-once needs --state DIR")
    if args.addresses is None:
        refuse_unused(args, "secret_file", "without --addresses")
    if args.metrics_port is None:
        refuse_unused(args, "metrics_host", "without --metrics-port")
    if args.ask_port is None:
        refuse_unused(args, "ask_host", "without --ask-port")
    if not args.state and not topics:  # Offsets are committed at each snapshot, even without state.
        refuse_unused(args, "snapshot_every", "without --state")
    # These do no harm, and one environment often serves both a service and its runs on files.
    unused = [] if topics or args.exactly_once else ["group", "accept_gaps"]
    if not topics:
        unused.append("start")
    if not topics and len(files) == len(outputs):
        unused += ["kafka_client", "kafka_config", "kafka_timeout"]
    if is_web_address(args.pages or ""):  # Its alerts carry the group.
        unused = [dest for dest in unused if dest != "group"]
    for dest in unused:
        if is_typed(args, dest):
            warn_of_unused(args, dest, "without a kafka:// input")


def check_shape(args: argparse.Namespace, alphas: Any) -> None:
    from ocp_stream.methods._spec import corrected_alpha

    if not args.correction:
        refuse_unused(args, "correction_steps", "without --correction")
    else:
        alpha = min(alphas)
        used = corrected_alpha(alpha, args.correction, args.correction_steps)
        if used > alpha - args.correction / math.sqrt(args.correction_steps):
            _log.warning(
                "--correction lowers alpha %g only to %g, a tenth of it, and no further",
                alpha,
                used,
            )
    if args.model_bounds == "watch":
        for dest in ("method", "param", "season"):
            warn_of_unused(args, dest, "on the bounds, which --model-bounds watch passes on")
