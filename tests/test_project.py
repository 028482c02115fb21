"""The layout of the package, its public names, and the examples in its manual."""

import ast
import doctest
import importlib
import inspect
import os
import re
import shlex
import subprocess
import sys
from pathlib import Path

import pytest

from benchmarks.__main__ import OTHERS, SPEED
from ocp_stream.cli._main import build_parser
from tests.helpers import ROOT

LAYERS = [
    "__main__",
    "cli",
    "_peek",
    "_service",
    "_state",
    "evaluation",
    "connectors",
    "operators",
    "engine",
    "records",
]
LAYERS += ["learners", "alarms", "methods", "_pickling", "_format_1", "_structs"]
LAYERS += ["_intrinsics", "_jit", "_checks", "_time_forms", "_time", "_names", "_errors"]
LAYERS += ["_optional"]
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
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def test_imports_point_down_the_layout():
    for path in (ROOT / "ocp_stream").rglob("*.py"):
        own = path.relative_to(ROOT / "ocp_stream").parts[0].removesuffix(".py")
        for node in ast.walk(ast.parse(path.read_text())) if own != "__init__" else ():
            names = (
                [a.name for a in node.names]
                if isinstance(node, ast.Import)
                else [getattr(node, "module", "")]
            )
            for top, layer, *_ in (f"{name}.".split(".") for name in names):
                if top == "ocp_stream" and layer:
                    assert LAYERS.index(layer) >= LAYERS.index(own), path
                if top in ("bytewax", "kafka", "confluent_kafka"):
                    assert LAYERS.index(own) < LAYERS.index("engine"), path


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


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text(), re.MULTILINE | re.DOTALL)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_the_manual(page):
    """Python runs, commands parse, and links lead somewhere."""
    names = {}
    for code in blocks(page, "python"):
        exec(code, names)
    for session in blocks(page, "pycon"):
        assert (
            doctest.DocTestRunner()
            .run(doctest.DocTestParser().get_doctest(session, names, "", "", 0))
            .failed
            == 0
        )
    text, (parser, commands) = page.read_text(), build_parser()
    for line in re.findall(
        r"^ocp-stream ((?:.*\\\n)*[^#\n]*)", "".join(blocks(page, "sh")), re.MULTILINE
    ):
        parser.parse_args(shlex.split(line.replace("\\\n", "")))
    flags = {
        flag for command in commands.values() for a in command._actions for flag in a.option_strings
    }
    assert set(re.findall(r"`(--[a-z-]+)", text)) <= flags | {"--quick", "--baseline"}
    for link in re.findall(r"\]\((?!https?:)([^)#]+)", text):
        assert (page.parent / link).exists(), link


@pytest.mark.xdist_group("kafka")
@pytest.mark.parametrize("page", ["day-ahead.md", "kafka.md"])
def test_the_guides_run_as_written(page, real_kafka):
    """Their shell blocks that begin with a comment, against the tests' broker."""
    for topic in (
        ("load-forecasts", "load-outcomes", "load-intervals")
        if "day" in page
        else ("forecasts", "intervals", "alarms")
    ):
        real_kafka.topic(name=topic)
    os.symlink(ROOT / "deploy", "deploy")
    scripts = [block for block in blocks(ROOT / "docs" / page, "sh") if block.startswith("#")]
    assert scripts
    path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    script = "".join(scripts).replace("localhost:9092", real_kafka.address)
    subprocess.run(
        ["bash", "-ec", script], check=True, env=os.environ | {"PATH": path}, timeout=300
    )
    assert any(
        record["warm"]
        for record in real_kafka.records("load-intervals" if "day" in page else "intervals")
    )


def test_every_benchmark_is_listed():
    helpers = {"__init__", "__main__", "common", "baselines", "topics", "peer_runner"}
    helpers |= {"real_series", "chronos_runner", "faults", "alarm_rules", "real_alarms"}
    assert {path.stem for path in (ROOT / "benchmarks").glob("*.py")} == {*SPEED, *OTHERS, *helpers}
