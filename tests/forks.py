"""Runs of Python that are forked from a process in which the slow imports are done.

A fresh interpreter takes over a second to get as far. In all else a fork is a process like any
other, with its own streams, signals and exit status.
"""

import contextlib
import functools
import multiprocessing
import os
import runpy
import signal
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from multiprocessing import forkserver
from multiprocessing.connection import Connection
from pathlib import Path

_ROOT = Path(__file__).parent.parent
_CONTEXT = multiprocessing.get_context("forkserver")
_CONTEXT.set_forkserver_preload(["tests.preloaded"])


@functools.cache
def start_server():
    with contextlib.chdir(_ROOT):  # So that it finds what to import.
        forkserver.ensure_running()


def popen(words, **options):
    """As `subprocess.Popen`, for `python -m` and `python -c`.

    With `env` or `preexec_fn` the interpreter is a fresh one, since those act on its start.
    """
    is_fresh = options.keys() & {"env", "preexec_fn"}
    return (subprocess.Popen if is_fresh else Fork)(list(map(str, words)), **options)


def run(words, input=None, **options):
    """As `subprocess.run`, with both outputs captured."""
    pipes = dict.fromkeys(["stdin", "stdout", "stderr"], subprocess.PIPE)
    with popen(words, **pipes, **options) as process:
        try:
            out, err = process.communicate(input, timeout=180)
        finally:
            process.kill()
    return subprocess.CompletedProcess(words, process.returncode, out, err)


class Fork:
    """As much of `subprocess.Popen` as the tests use."""

    def __init__(self, words, stdin=None, stdout=None, stderr=None, text=False, cwd=".", env=None):
        start_server()
        self.stdin, their_stdin = _ends(stdin, 0, text)
        self.stdout, their_stdout = _ends(stdout, 1, text)
        self.stderr, their_stderr = _ends(stderr, 2, text)
        os.umask(umask := os.umask(0o077))
        setting = dict(env or os.environ), os.path.abspath(cwd), umask
        with their_stdin, their_stdout, their_stderr:
            streams = their_stdin, their_stdout, their_stderr
            self._process = _CONTEXT.Process(target=_become, args=(words, streams, *setting))
            self._process.start()
        self.args, self.pid = words, self._process.pid

    def poll(self):
        return self._process.exitcode

    returncode = property(poll)

    def wait(self, timeout=None):
        self._process.join(timeout)
        if self.returncode is None:
            raise subprocess.TimeoutExpired(self.args, timeout)
        return self.returncode

    def communicate(self, input=None, timeout=None):
        def feed():
            with contextlib.suppress(BrokenPipeError), self.stdin:
                if input:
                    self.stdin.write(input)

        with ThreadPoolExecutor() as pool:
            outputs = [pool.submit(stream.read) for stream in (self.stdout, self.stderr)]
            pool.submit(feed)
            try:
                self.wait(timeout)
            finally:
                self.kill()
        return [output.result() for output in outputs]

    def send_signal(self, number):
        if self.returncode is None:
            with contextlib.suppress(ProcessLookupError):
                os.kill(self.pid, number)

    def terminate(self):
        self.send_signal(signal.SIGTERM)

    def kill(self):
        self.send_signal(signal.SIGKILL)

    def __enter__(self):
        return self

    def __exit__(self, *_):
        for stream in filter(None, (self.stdout, self.stderr, self.stdin)):
            with contextlib.suppress(BrokenPipeError):
                stream.close()
        self.wait()


def _ends(given, number, text):
    """Our end of a standard stream, if it is a pipe, and the fork's."""
    if given == subprocess.PIPE:
        ours, theirs = os.pipe()[:: 1 if number else -1]
        return os.fdopen(ours, "wrr"[number] + "bt"[text]), Connection(theirs)
    if given == subprocess.DEVNULL:
        return None, Connection(os.open(os.devnull, os.O_RDWR))
    return None, Connection(os.dup(number if given is None else given.fileno()))


def _become(words, streams, environment, folder, umask):
    for number, stream in enumerate(streams):
        with stream:
            os.dup2(stream.fileno(), number)
    sys.stdin, sys.stdout = os.fdopen(0, closefd=False), os.fdopen(1, "w", closefd=False)
    sys.stderr = os.fdopen(2, "w", 1, errors="backslashreplace", closefd=False)
    os.environ.clear()
    os.environ.update(environment)
    os.chdir(folder)
    os.umask(umask)
    _, option, program, *arguments = words
    sys.argv = [option, *arguments]
    if option == "-m":
        runpy.run_module(program, run_name="__main__", alter_sys=True)
    else:
        exec(program, {"__name__": "__main__"})
