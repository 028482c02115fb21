"""The layout of the package and its public names."""

import ast
import importlib
import inspect
import re

import pytest

from benchmarks.__main__ import OTHERS, SPEED
from tests.helpers import ROOT

LAYERS = [
    "__main__",
    "cli",
    "frames",
    "_peek",
    "_service",
    "_state",
    "evaluation",
    "connectors",
    "operators",
    "_migrations",
    "_reading",
    "_kafka",
    "_files",
    "_diagnosis",
    "_decoding",
    "_bytewax",
    "_columns",
    "engine",
    "records",
]
LAYERS += ["learners", "alarms", "methods", "_pickling", "_structs"]
LAYERS += ["_intrinsics", "_jit", "_checks", "_time_forms", "_time", "_names", "_errors"]
LAYERS += ["_optional"]
# These run whenever something is loaded, so each is in the layer that loads it.
MIGRATIONS = {
    "sorting": "_files",
    "segments": "engine",
    "fleet": "engine",
    "incidents": "alarms",
    "format_1": "_pickling",
}
PUBLIC = [
    "",
    ".alarms",
    ".connectors",
    ".evaluation",
    ".learners.metrics",
    ".methods",
    ".methods.bounds",
    ".operators",
]


def layer_of(package, module="", *_):
    return LAYERS.index(MIGRATIONS.get(module, package) if package == "_migrations" else package)


def imported_by(path):
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.Import):
            yield from (name.name.split(".") for name in node.names)
        elif isinstance(node, ast.ImportFrom) and node.module != "ocp_stream":
            yield from ([*node.module.split("."), name.name] for name in node.names)


def test_imports_point_down_the_layout():
    package = ROOT / "ocp_stream"
    for path in set(package.rglob("*.py")) - {package / "__init__.py"}:
        parts = path.relative_to(package).with_suffix("").parts
        for top, *inside in imported_by(path):
            if top == "ocp_stream" and inside:
                assert layer_of(*inside) >= layer_of(*parts), path
            if top in ("kafka", "confluent_kafka"):
                assert parts[0] == "_kafka", path
            if top == "bytewax":
                assert {"dataflow", "connectors", "operators", "_bytewax"} & set(parts[:2]), path


def private_attributes(path):
    """Those that a file reaches on anything but its own object."""
    for node in ast.walk(ast.parse(path.read_text())):
        private = isinstance(node, ast.Attribute) and re.match("_[a-z]", node.attr)
        if private and ast.unparse(node.value) not in ("self", "cls"):
            yield node


def test_nothing_sets_a_private_attribute_from_outside():
    for path in (ROOT / "ocp_stream").rglob("*.py"):
        assert not [n.attr for n in private_attributes(path) if isinstance(n.ctx, ast.Store)], path


def test_the_engine_knows_no_method_detector_or_format():
    for path in (ROOT / "ocp_stream/engine").glob("*.py"):
        assert {node.attr for node in private_attributes(path)} <= {"_replace", "_fields"}, path
        assert not re.search("(?i)adaptive|(under|over)coverage|growth|json", path.read_text()), (
            path
        )


@pytest.mark.parametrize("name", PUBLIC)
def test_every_public_class_has_an_example_and_is_in_the_reference(name):
    module, reference = (
        importlib.import_module(f"ocp_stream{name}"),
        (ROOT / "docs/library.md").read_text(),
    )
    for public in module.__all__:
        thing = getattr(module, public)
        assert f"`{public}`" in reference
        assert not inspect.isclass(thing) or ">>>" in thing.__doc__, public


def test_every_benchmark_is_listed():
    helpers = {"__init__", "__main__", "common", "baselines", "topics", "peer_runner"}
    helpers |= {"real_series", "chronos_runner", "faults", "alarm_rules", "real_alarms"}
    helpers |= {"peer_backtests"}
    assert {path.stem for path in (ROOT / "benchmarks").glob("*.py")} == {*SPEED, *OTHERS, *helpers}
