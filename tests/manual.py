"""Runs the examples on a page of the manual, in order, in the current folder.

A block with a `title` is written to that file. A `console` block has commands after "$ ", each
followed by what it prints, in which "..." stands for any text.
"""

import contextlib
import doctest
import os
import re
import subprocess
import sys
from pathlib import Path
from typing import NamedTuple

from deploy.local_kafka import free_port
from tests.helpers import ROOT

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
# The tests run inside what these two would set up, so a target only has to exist.
_PRELUDE = f"""
set -e
make() {{ command make --dry-run --directory='{ROOT}' "$@" >/dev/null; }}
source() {{ test "$1" = .venv/bin/activate; }}
"""


class Block(NamedTuple):
    language: str
    title: str
    text: str


def blocks_of(text):
    found = re.findall(r'(?ms)^```(\w*)(?: title="(.+?)")?\n(.*?)^```', text)
    assert 2 * len(found) == text.count("```")
    return [Block(*parts) for parts in found]


def blocks(page, language):
    return [block.text for block in blocks_of(page.read_text()) if block.language == language]


@contextlib.contextmanager
def shell():
    """Gives a function that runs commands, all in one bash, and returns what they print."""
    path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    environment = os.environ | {"PATH": path, "OCP_STREAM_UNTIL_END": "1"}
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True, "bufsize": 1}
    with subprocess.Popen(["timeout", "600", "bash"], env=environment, **pipes) as bash:

        def run(commands):
            bash.stdin.write(f"{{\n{commands}\n}} >.printed 2>&1 </dev/null\necho done\n")
            is_done = bash.stdout.readline() == "done\n"
            printed = re.sub(".*compiling the kernels.*\n", "", Path(".printed").read_text())
            assert is_done, f"{commands}\n{printed[-3000:]}"
            return printed

        bash.stdin.write(_PRELUDE)
        yield run


def run_examples(page_blocks):
    names = {}
    with shell() as run:
        for language, title, text in page_blocks:
            if title:
                Path(title).write_text(text)
            elif language == "python":
                exec(text, names)
            elif language == "pycon":
                session = doctest.DocTestParser().get_doctest(text, names, "", "", 0)
                assert doctest.DocTestRunner().run(session, clear_globs=False).failed == 0
                names = session.globs
            elif language == "sh":
                run(_side_by_side(text) if "--addresses" in text else text)
            elif language == "console":
                for command, shown in re.findall(
                    r"(?m)^\$ ((?:.*\\\n)*.*)\n((?:(?!\$ ).*\n)*)", text
                ):
                    printed = run(command)
                    assert _is_shown(printed, shown), f"$ {command}\n{printed}"


def _is_shown(printed, shown):
    # A line of dots may also stand for no line at all.
    shown = re.sub(r"(?m)^\.\.\.\n", "...", shown)
    return doctest.OutputChecker().check_output(shown, printed, doctest.ELLIPSIS)


def _side_by_side(commands):
    """Those of a cluster's machines, on this one."""
    for host in set(re.findall(r"host\d:\d+", commands)):
        commands = commands.replace(host, f"127.0.0.1:{free_port()}")
    first, second = commands.splitlines()
    return f"{first} &\n{second}\nwait $!"
