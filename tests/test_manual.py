"""The manual: its examples run as written, and its site builds."""

import importlib
import json
import os
import re
import subprocess
import sys
from pathlib import Path

import pytest

from ocp_stream.cli._main import build_parser
from ocp_stream.connectors import KafkaOptions
from tests.helpers import ROOT, noisy
from tests.manual import PAGES, blocks_of, run_examples
from tests.test_project import PUBLIC
from tests.test_registry import FLAT, plain

BROKER, REGISTRY = "localhost:9092", "http://localhost:8081"
RECORDS = [own | {"key": f"store-{17 + n % 2}"} for n, own in enumerate(noisy(600, keys=2))]


def examples_of(page):
    # Each recipe has topics of its own, and test_shapes.py runs it on the messages that it shows.
    return blocks_of(re.sub(r"(?ms)^## Recipes\n.*?(?=^## )", "", page.read_text()))


def needs_kafka(page):
    return any(BROKER in block.text for block in examples_of(page))


@pytest.fixture(autouse=True)
def folder_of_a_reader(in_scratch_folder):
    os.symlink(ROOT / "deploy", "deploy")
    os.symlink(ROOT / "flows", "flows")
    rows = [",".join(map(str, own)) for own in (RECORDS[0], *map(dict.values, RECORDS))]
    Path("forecasts.csv").write_text("\n".join(rows) + "\n")


@pytest.mark.parametrize("page", [p for p in PAGES if not needs_kafka(p)], ids=lambda p: p.name)
def test_examples(page):
    run_examples(examples_of(page))


@pytest.mark.parametrize("page", [p for p in PAGES if needs_kafka(p)], ids=lambda p: p.name)
def test_examples_with_a_broker(page, real_kafka, request):
    examples, kafka = examples_of(page), real_kafka
    commands = "".join(block.text for block in examples if BROKER in block.text)
    names = set(re.findall(rf"{BROKER}/([\w-]+)", commands))
    topics = {name: kafka.topic(16 if "?partitions" in commands else 3) for name in names}
    if "forecasts" in topics and "sample_producer" not in commands:
        kafka.produce(topics["forecasts"], noisy(600, keys=40))
    registry = request.getfixturevalue("registry") if REGISTRY in commands else None
    if registry:
        write = registry.avro(FLAT)
        kafka.produce(topics["demand"], [(own["key"], write(own)) for own in plain(20)])

    def here(text):
        text = re.sub(r'(?:(?<=9092/)|(?<=send\("))[\w-]+', lambda m: topics.get(m[0], m[0]), text)
        return text.replace(BROKER, kafka.address).replace(
            REGISTRY, registry.url if registry else ""
        )

    run_examples([block._replace(text=here(block.text)) for block in examples])
    for name in (name for name in names if name.endswith("intervals")):
        messages = kafka.messages(topics[name])
        written = registry.read(messages) if registry else [json.loads(m.value()) for m in messages]
        assert any(record["warm"] for record in written), name


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_what_is_only_shown_is_valid_too(page, cli):
    for language, title, text in examples_of(page):
        if language == "csv" and not title:
            Path("shown.csv").write_text(text)
            assert cli("run", "shown.csv").records
        elif language == "json":
            assert all(map(json.loads, text.splitlines()))
        elif language == "properties":
            Path("shown.properties").write_text(text)
            assert KafkaOptions(config="shown.properties")
        else:
            assert title or language in ("python", "pycon", "sh", "console", "text")
    commands = build_parser()[1].values()
    flags = {flag for own in commands for action in own._actions for flag in action.option_strings}
    assert set(re.findall(r"`(--[a-z-]+)", page.read_text())) <= flags | {"--quick", "--baseline"}


def test_the_table_in_the_readme_repeats_that_of_the_peers():
    def figures(page):
        rows = re.findall(r"(?m)^\|.*\|$", (ROOT / page).read_text())
        return [set(re.findall(r"\| \**(\d[^|*]*?)\** (?=\|)", row)) for row in rows]

    shown = [row for row in figures("README.md") if row]
    assert len(shown) == 5
    assert all(any(row <= other for other in figures("docs/performance.md")) for row in shown)


def test_the_site_builds_without_warnings_and_has_every_public_name(tmp_path):
    """That checks every link and anchor too."""
    build = [sys.executable, "-m", "mkdocs", "build", "--strict", "--site-dir", tmp_path / "site"]
    done = subprocess.run(build, cwd=ROOT, capture_output=True, text=True)
    assert done.returncode == 0 and "warning" not in done.stderr.lower(), done.stderr
    reference = Path("site/api.html").read_text()
    for module in (importlib.import_module(f"ocp_stream{name}") for name in PUBLIC):
        for name in module.__all__:
            assert re.search(rf'id="ocp_stream[\w.]*\.{name}"', reference), name
    assert "Honest error bars" in Path("site/index.html").read_text()
