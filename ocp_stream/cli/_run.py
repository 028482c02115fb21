"""Put intervals on forecasts from files or Kafka, and raise alarms.

INPUT and OUT are a path, - or kafka://host:port/topic. Every flag can also be set by a variable,
such as OCP_STREAM_STATE for --state, and the inputs by OCP_STREAM_INPUTS.
"""

import argparse
import contextlib
import functools
import logging
import re
import sys
from typing import Any

from ocp_stream._errors import StreamError
from ocp_stream._names import DEFAULT_METHOD, METHOD_NAMES, SIDES
from ocp_stream._service.cluster import Cluster
from ocp_stream._service.process import is_open_ended, rare_collections, stopping_on_signals
from ocp_stream._service.secret import DEFAULT_FILE
from ocp_stream.cli import _flags, _given, _unused


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.usage = "%(prog)s INPUT ... [FLAG ...]"
    parser.add_argument("inputs", nargs="*", metavar="INPUT", help="forecasts, outcomes, or both")
    add = parser.add_argument_group("outputs").add_argument
    add("--intervals", default="-", metavar="OUT", help="default: standard output")
    add("--alarms", metavar="OUT", help="default: the first few go to the log")
    add("--pages", metavar="OUT", help=_PAGES)
    add("--errors", metavar="OUT", help="rejected records; default: the newest are kept in --state")
    add("--expired", metavar="OUT", help="forecasts and outcomes that never met; default: counted")
    add("--format", choices=_FORMATS, default="jsonl", help=_FORMAT)
    add("--overwrite", action="store_true", help="replace output files that exist")

    add = parser.add_argument_group("intervals").add_argument
    add("--alpha", type=float, action="append", metavar="A", help=_ALPHA)
    _flags.add_quantiles_flag(add, "add these to each interval record, such as 0.1,0.5,0.9")
    add("--p-values", action="store_true", help="add how surprising each outcome was")
    _flags.add_forecast_flag(add)
    add("--method", choices=METHOD_NAMES, metavar="NAME", help=_METHOD)
    add("--param", action="append", metavar="NAME=VALUE", help="of the method, such as lr=0.5")
    add("--season", metavar="N", help="in steps, or a duration such as 1d; default: looked for")
    add("--sides", choices=SIDES, default="auto", help="auto: the method's own shape (default)")
    add("--floor", type=float, metavar="X", help="no bound goes below this")
    add("--ceiling", type=float, metavar="X", help="no bound goes above this")
    add("--model-bounds", choices=["correct", "watch", "ignore"], default="correct", help=_BOUNDS)
    add("--correction", type=float, default=0.0, metavar="K", help="run at alpha - K / sqrt(T)")
    add("--correction-steps", type=int, metavar="T", help="the expected length of a series")

    add = parser.add_argument_group("alarms and limits").add_argument
    add("--false-alarm-every", type=float, metavar="EVENTS", help="more is quieter (default: 1e6)")
    add("--page-budget", metavar="N/DURATION", help="in the long run (default: 10/1d)")
    add("--stale-after", metavar="DURATION", help="default: learned for each series")
    add("--expire-after", metavar="DURATION", help="drop series idle for this long")
    add("--max-pending", type=int, metavar="N", help=_PENDING)
    add("--max-age", metavar="DURATION", help="of a pending record (default: 10,000 steps)")
    add("--max-series", type=int, metavar="N", help=_MAX_SERIES)
    add("--max-memory", metavar="SIZE", help=_MAX_MEMORY)
    add("--accept-extremes", action="store_true", help="reject no time or value for being absurd")

    add = parser.add_argument_group("running").add_argument
    add("--state", metavar="DIR", help="keep state here, and resume from it")
    add("--accept-model-change", action="store_true", help="let another column go on with it")
    add("--snapshot-every", metavar="DURATION", help="default: 1s; 5s for files or --until-end")
    add("--metrics-port", type=int, metavar="PORT", help="serve /metrics, /healthz and /livez")
    add("--metrics-host", default="127.0.0.1", metavar="HOST", help="default: 127.0.0.1")
    add("--ask-port", type=int, metavar="PORT", help="answer /series and /interval in JSON")
    add("--ask-host", default="127.0.0.1", metavar="HOST", help="default: 127.0.0.1")
    add("--processes", type=int, metavar="N", help="share the work on this machine (default: 1)")
    add("--addresses", metavar="HOST:PORT,...", help="of a cluster on several machines")
    add("--process-id", type=int, metavar="I", help="this one's place among those, from 0")
    add("--secret-file", metavar="FILE", help=f"which they all share (default: {DEFAULT_FILE})")

    add = parser.add_argument_group("Kafka").add_argument
    add("--start", metavar="WHERE", help=_START)
    add("--until-end", action="store_true", help="stop at the offsets found at the start")
    add("--exactly-once", action="store_true", help="write topics in transactions; needs --state")
    _flags.add_kafka_flags(add)
    add("--kafka-timeout", default="120s", metavar="DURATION", help="for an outage (default: 120s)")
    add("--group", default="ocp-stream", help="names the service (default: ocp-stream)")
    add(
        "--accept-gaps",
        action="store_true",
        help="go on when records expired unread, or a topic changed",
    )
    _flags.add_layout_flags(parser)


_MOST_PROCESSES = 64
_ALPHA = "the share of outcomes that may be missed (default: 0.05); repeat for nested levels"
_METHOD = f"{', '.join(METHOD_NAMES)} (default: that of --state, or else {DEFAULT_METHOD})"
_FORMATS = ("jsonl", "csv", "parquet", "avro")
_FORMAT = "csv or parquet for files whose name does not say, or avro for topics"
_PAGES = "the alarms worth waking someone for; OUT can be an Alertmanager, http://HOST:9093"
_PENDING = "for each series and horizon (default: 4096); of ids, for each series (250,000)"
_MAX_SERIES = "in each process; each horizon counts (default: 10 million)"
_MAX_MEMORY = "for each process's series and waiting records, such as 2GB (default: about half)"
_START = "without stored offsets: earliest, latest, committed or a time"
_BOUNDS = "what to do with a forecast's own lower and upper (default: correct)"


def execute(args: argparse.Namespace) -> int:
    if not args.inputs:
        raise _flags.UsageError("give an INPUT: a path, - or kafka://host:port/topic")
    with _flags.checking_usage():
        cluster = _cluster_from(args)
    return _execute_in(cluster, args)


def _execute_as_child(args: argparse.Namespace, cluster: Cluster) -> None:
    logging.getLogger("ocp_stream").handlers = [logging.NullHandler()]  # Process 0 logs for it.
    args.process_id, args.metrics_port = cluster.process, None
    args.given.pop("metrics_host", None)
    with contextlib.suppress(StreamError, _flags.UsageError):
        _execute_in(cluster, args)


def _execute_in(cluster: Cluster, args: argparse.Namespace) -> int:
    paths = [name for name in args.inputs if "://" not in name]
    follows_topics = paths != args.inputs and not args.until_end
    cluster.may_stop_early = bool(args.state) or is_open_ended(paths, follows_topics)
    with cluster, stopping_on_signals(cluster.request_stop), rare_collections():
        _flags.announce_compiling()
        with _flags.checking_usage():
            run = _run_from(args, cluster)
        run.execute()
    if run.leads:
        print(run.summary.text(), file=sys.stderr)
        _conclude(run)
    return 0


def _conclude(run: Any) -> None:
    watch = run.summary.watch
    if finding := None if run.stopped else watch.conclude():
        # With state, the forecasts still wait there, and their intervals may rest on earlier runs.
        if finding.is_hopeless and not run.state:
            raise StreamError(f"nothing was judged: {finding.text}")
        watch.tell(finding)
    run.require_success()


def _run_from(args: argparse.Namespace, cluster: Cluster) -> Any:
    from ocp_stream._reading.reader import Inputs
    from ocp_stream._service.outputs import STREAMS
    from ocp_stream._service.run import Run
    from ocp_stream._time import parse_duration
    from ocp_stream.connectors import KafkaOptions
    from ocp_stream.records._zones import with_zone

    timeout = parse_duration(args.kafka_timeout, "--kafka-timeout")
    kafka = KafkaOptions(
        args.kafka_client,
        args.kafka_config,
        args.group,
        timeout,
        args.accept_gaps,
        args.schema_registry,
        with_zone(args.start, args.timezone),
    )
    layout = _flags.layout_from(args)
    _given.one_of(args, "forecast", "id_col")
    for flag, port in (("--metrics-port", args.metrics_port), ("--ask-port", args.ask_port)):
        if port is not None and not 0 < port < 65_536:
            raise ValueError(f"{flag} must be from 1 to 65535, not {port}")
    outputs = {name: getattr(args, name) for name in STREAMS if getattr(args, name)}
    _unused.check_inputs_and_outputs(args, outputs)
    return Run(
        Inputs(args.inputs, layout, args.until_end, args.sort, kafka),
        outputs,
        _settings_from(args),
        state=args.state,
        overwrite=args.overwrite,
        format=args.format,
        snapshot_seconds=args.snapshot_every
        and parse_duration(args.snapshot_every, "--snapshot-every"),
        metrics=(args.metrics_host, args.metrics_port) if args.metrics_port else None,
        asked_at=(args.ask_host, args.ask_port) if args.ask_port and not cluster.process else None,
        exactly_once=args.exactly_once,
        cluster=cluster,
    )


def _settings_from(args: argparse.Namespace) -> Any:
    from ocp_stream._state.folder import StateFolder
    from ocp_stream.engine._settings import OPTIONS, Settings
    from ocp_stream.methods import Bands
    from ocp_stream.methods._method import make_method

    params = _params_from(args)
    bands = Bands(
        make_method(args.method, params) if args.method else None,
        args.alpha,
        args.sides,
        args.floor,
        args.ceiling,
        args.model_bounds,
        args.correction,
        args.correction_steps,
    )
    options = {name: value for name in OPTIONS if (value := getattr(args, name, None)) is not None}
    options |= {"features": args.feature_col, "groups": args.group_col}
    options["processes"] = args.processes or 1
    options["keeps_ledger"] = bool(args.state)
    settings = Settings.of(bands, method_params={} if args.method else params, **options)
    _flags.question_alphas(settings.alphas)
    _unused.check_shape(args, settings.alphas)
    if args.process_id:
        return settings  # Process 0, which has the state, tells the others of its method.
    stored = StateFolder(args.state).stored_identity() if args.state else None
    return settings.continuing(stored or settings.identity)


def _params_from(args: argparse.Namespace) -> dict[str, Any]:
    params, season = args.param or [], [f"season={args.season}"] if args.season else []
    _given.refuse_repeated_params(params, "--param")
    if _given.is_typed(args, "param") and not _given.is_typed(args, "season"):
        return _flags.params_from([*season, *params])  # The command line wins over a variable.
    if _given.is_typed(args, "param") == _given.is_typed(args, "season"):
        _given.refuse_repeated_params([*params, *season], "--param and --season")
    return _flags.params_from([*params, *season])


def _cluster_from(args: argparse.Namespace) -> Cluster:
    if args.processes is not None and not 1 <= args.processes <= _MOST_PROCESSES:
        raise ValueError(f"--processes must be from 1 to {_MOST_PROCESSES}, not {args.processes}")
    if args.addresses is None and args.process_id is None:
        if (args.processes or 1) == 1:
            return Cluster()
        from ocp_stream._service.children import Parent

        return Parent(args.processes, functools.partial(_execute_as_child, args))
    if args.processes is not None:
        raise ValueError("--processes is for one machine, and cannot be combined with --addresses")
    addresses = re.split("[,;]", args.addresses or "")
    valid = all(re.fullmatch(r".+:\d+", address) for address in addresses)
    if not valid or args.process_id not in range(len(addresses)):
        raise ValueError("a cluster needs --addresses HOST:PORT,... and a --process-id among them")
    if len(set(addresses)) < len(addresses):
        raise ValueError("--addresses needs a different HOST:PORT for each process")
    if len(addresses) == 1:
        return Cluster()
    from ocp_stream._service.machines import FirstMachine, OtherMachine

    if args.process_id:
        return OtherMachine(addresses, args.process_id, args.secret_file)
    return FirstMachine(addresses, args.secret_file)
