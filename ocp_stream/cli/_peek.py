"""Show how the first records of files or topics would be read, and the command to run them.

Nothing is stored or committed.
"""

import argparse
import shlex
from typing import Any

from ocp_stream._errors import StreamError
from ocp_stream.cli import _flags, _given


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("inputs", nargs="*", metavar="INPUT", help="a path, - or kafka://...")
    _flags.add_forecast_flag(parser.add_argument)
    _flags.add_kafka_flags(parser.add_argument_group("Kafka").add_argument)
    _flags.add_layout_flags(parser)


def execute(args: argparse.Namespace) -> int:
    from ocp_stream._kafka.options import KafkaOptions
    from ocp_stream._peek import text
    from ocp_stream._peek.look import look_at
    from ocp_stream._reading.reader import Inputs
    from ocp_stream.records._fields import flag_of

    with _flags.checking_usage():
        registry = args.schema_registry
        kafka = KafkaOptions(args.kafka_client, args.kafka_config, schema_registry=registry)
        inputs = Inputs(args.inputs, _flags.layout_from(args), sort=args.sort, kafka=kafka)
    if not inputs.addresses:
        _given.refuse_unused(args, "schema_registry", "without a kafka:// input")
    trial, suggested = look_at(inputs)
    print(*text.paragraphs(trial), sep="\n\n", end="\n\n", flush=True)
    if trial.refusals:
        raise StreamError(trial.refusals[0])
    if not text.usable_records(trial):
        raise StreamError("none of the first records can be read")
    added = [
        word for f, own in suggested.items() for name in own for word in _words(flag_of(f), name)
    ]
    if suggested:
        print(f"These flags are guesses, so check them against the above: {shlex.join(added)}\n")
    print(shlex.join(["ocp-stream", "run", *args.inputs, *_given_flags(args), *added]))
    return 0


def _given_flags(args: argparse.Namespace) -> list[str]:
    words = []
    for dest in (dest for dest in args.given if dest not in ("inputs", "log_level")):
        value = getattr(args, dest)
        for own in value if isinstance(value, list) else [value]:
            words += _words(f"--{dest.replace('_', '-')}", own)
    return words


def _words(flag: str, value: Any) -> list[str]:
    return [f"{flag}={value}"] if value.startswith("-") else [flag, value]
