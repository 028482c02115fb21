"""Runs the examples on a page of the manual, in order, in the current folder.

A block with a `title` is written to that file. A `console` block has commands after "$ ", each
followed by what it prints, in which "..." stands for any text.
"""

import contextlib
import doctest
import json
import os
import re
import socket
import socketserver
import subprocess
import sys
import tempfile
import threading
from pathlib import Path
from typing import NamedTuple

from deploy.local_kafka import free_port
from tests import forks
from tests.helpers import COMMAND, ROOT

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


# Stands in for the command: it hands its arguments and streams to a fork, and waits for that.
_STAND_IN = f"""#!{sys.executable} -S
import json, os, socket, sys
with socket.socket(socket.AF_UNIX, socket.SOCK_SEQPACKET) as link:
    link.connect(os.path.join(os.path.dirname(__file__), "socket"))
    asked = json.dumps([sys.argv[1:], os.getcwd(), dict(os.environ)])
    socket.send_fds(link, [asked.encode()], [0, 1, 2])
    sys.exit(int(link.recv(16)))
"""


class _Forking(socketserver.BaseRequestHandler):
    def handle(self):
        asked, handles, *_ = socket.recv_fds(self.request, 1 << 17, 3)
        arguments, folder, environment = json.loads(asked)
        with contextlib.ExitStack() as stack:
            streams = [stack.enter_context(open(handle, "rb", 0)) for handle in handles]
            process = forks.Fork([*COMMAND, *arguments], *streams, False, folder, environment)
        try:
            self.request.send(b"%d" % process.wait(300))
        finally:
            process.kill()


class _Server(socketserver.ThreadingUnixStreamServer):
    socket_type = socket.SOCK_SEQPACKET


@contextlib.contextmanager
def forked_command():
    """Gives a folder with an `ocp-stream` that need not start Python afresh each time."""
    forks.start_server()
    with tempfile.TemporaryDirectory() as folder, _Server(f"{folder}/socket", _Forking) as server:
        Path(folder, "ocp-stream").write_text(_STAND_IN)
        Path(folder, "ocp-stream").chmod(0o700)
        threading.Thread(target=server.serve_forever, args=[0.02]).start()
        try:
            yield folder
        finally:
            server.shutdown()


@contextlib.contextmanager
def shell():
    """Gives a function that runs commands, all in one bash, and returns what they print."""
    with forked_command() as folder, _bash(folder) as run:
        yield run


@contextlib.contextmanager
def _bash(folder):
    path = os.pathsep.join([folder, str(Path(sys.executable).parent), os.environ["PATH"]])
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
