"""Compile ahead of time what later runs will need, so that they start at once."""

import argparse
import logging

from ocp_stream._names import DEFAULT_METHOD, METHOD_NAMES

_METHOD = f"compile for this method too, beside {DEFAULT_METHOD}; repeat for more"
_SHARED = "store it in the installed package, for all users and recent processors, as in an image"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("--method", choices=METHOD_NAMES, action="append", metavar="NAME", help=_METHOD)
    add("--shared", action="store_true", help=_SHARED)


def execute(args: argparse.Namespace) -> int:
    from ocp_stream._jit.cache import store_ahead

    with store_ahead(args.shared) as folder:
        from ocp_stream._service.warm_up import compile_all

        logging.getLogger("ocp_stream").info("compiling what is not yet cached, into %s", folder)
        compile_all([DEFAULT_METHOD, *(args.method or ())])
    return 0
