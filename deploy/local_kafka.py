"""Fetch Apache Kafka through Maven and run one broker on loopback. Needs Java 17 and Maven.

    python3 deploy/local_kafka.py [--port 9092] [--minutes 60]

Topics are created on first use, with three partitions. All data is dropped when it stops.
"""

import argparse
import base64
import itertools
import os
import shutil
import signal
import socket
import subprocess
import sys
import tempfile
import time
import uuid
from collections.abc import Callable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

VERSION = "4.1.2"
POM = """<project>
  <modelVersion>4.0.0</modelVersion>
  <groupId>local</groupId><artifactId>broker</artifactId><version>1</version>
  <packaging>pom</packaging>
  <dependencies>
    <dependency>
      <groupId>org.apache.kafka</groupId><artifactId>{artifact}</artifactId>
      <version>{version}</version>
    </dependency>
    <dependency>
      <groupId>org.slf4j</groupId><artifactId>slf4j-simple</artifactId><version>1.7.36</version>
    </dependency>
  </dependencies>
</project>
"""
CACHE = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache")
JARS = CACHE / f"ocp-stream-kafka-{VERSION}"
JAVA = ["java", "-Xmx1g", "-XX:+UseSerialGC"]


class BrokerError(RuntimeError):
    pass


def missing_tools(jars: Path = JARS) -> list[str]:
    return [tool for tool in ["java"] + ["mvn"] * (not jars.exists()) if not shutil.which(tool)]


def cached(jars: Path, download: Callable[[Path], None]) -> Path:
    """`download` makes a folder called jars in the folder that it is given."""
    if missing := missing_tools(jars):
        raise BrokerError(f"{' and '.join(missing)} not found: install Java 17 or later, and Maven")
    if not jars.exists():
        print(f"Fetching {jars}", file=sys.stderr)
        jars.parent.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(dir=jars.parent) as work:
            download(Path(work))
            if not jars.exists():  # Another process may have been quicker.
                Path(work, "jars").rename(jars)
    return jars


def from_maven(work: Path, *arguments: str) -> None:
    _call(["mvn", "-q", "-B", *arguments], work)


def fetch(artifact: str = "kafka_2.13", jars: Path = JARS) -> Path:
    """A part of Apache Kafka, with all that it needs."""

    def download(work: Path) -> None:
        (work / "pom.xml").write_text(POM.format(artifact=artifact, version=VERSION))
        from_maven(work, "dependency:copy-dependencies", "-DoutputDirectory=jars")

    return cached(jars, download)


def free_port() -> int:
    """A port that a server can listen on, and that nothing else is given for the next minute.

    The system keeps it back so long because a connection to it has just been closed.
    """
    with (
        socket.create_server(("127.0.0.1", 0)) as listener,
        socket.create_connection(listener.getsockname()),
    ):
        listener.accept()[0].close()
        return listener.getsockname()[1]


class JavaServer:
    """It is up once its log has the words `ready`."""

    address: str

    def __init__(self, name: str, folder: Path, arguments: list[str], ready: bytes) -> None:
        self.name, self.folder, self._arguments, self._ready = name, folder, arguments, ready
        self._process: subprocess.Popen[bytes] | None = None

    def start(self) -> None:
        log = self.folder / "server.log"
        with open(log, "wb") as output:
            self._process = subprocess.Popen(
                [*JAVA, *self._arguments], cwd=self.folder, stdout=output, stderr=subprocess.STDOUT
            )
        deadline = time.monotonic() + 120
        while self._ready not in log.read_bytes():
            if self._process.poll() is not None or time.monotonic() > deadline:
                self.kill()
                causes = [line for line in log.read_text().splitlines() if "Exception" in line]
                raise BrokerError(
                    f"{self.name} did not start: {causes[-1] if causes else 'timeout'}"
                )
            time.sleep(0.1)

    def kill(self) -> None:
        if self._process:
            self._process.kill()
            self._process.wait()

    def __enter__(self) -> Any:
        self.start()
        return self

    def __exit__(self, *_: object) -> None:
        self.kill()


class Broker(JavaServer):
    """A KRaft broker in a folder. `listeners` adds ports by protocol, such as SASL_SSL.

    It is the controller of a new cluster, unless it `joins` that of another.
    """

    def __init__(
        self,
        folder: Path,
        port: int | None = None,
        settings: Mapping[str, object] | None = None,
        listeners: Mapping[str, int] | None = None,
        format_flags: Sequence[str] = (),
        joins: "Broker | None" = None,
    ) -> None:
        folder, self.port = folder.absolute(), port or free_port()
        self.address, classes = f"127.0.0.1:{self.port}", ["-cp", f"{fetch()}/*"]
        ports = {"PLAINTEXT": self.port, **(listeners or {})}
        self.id: int = next(joins._ids) if joins else 1
        self._ids: Iterator[int] = joins._ids if joins else itertools.count(2)
        self._controller: str = joins._controller if joins else f"127.0.0.1:{free_port()}"
        self._cluster: str = (
            joins._cluster if joins else base64.b32encode(uuid.uuid4().bytes).decode()[:21] + "A"
        )
        public = ",".join(f"{protocol}://127.0.0.1:{port}" for protocol, port in ports.items())
        properties = {
            "process.roles": "broker" if joins else "broker,controller",
            "node.id": self.id,
            "controller.quorum.voters": f"1@{self._controller}",
            "controller.listener.names": "CONTROLLER",
            "listeners": public if joins else f"{public},CONTROLLER://{self._controller}",
            "advertised.listeners": public,
            "listener.security.protocol.map": ",".join(
                ["CONTROLLER:PLAINTEXT", *(f"{protocol}:{protocol}" for protocol in ports)]
            ),
            "log.dirs": folder / "data",
            "num.partitions": 3,
            "offsets.topic.num.partitions": 1,
            "offsets.topic.replication.factor": 1,
            "transaction.state.log.num.partitions": 1,
            "transaction.state.log.replication.factor": 1,
            "transaction.state.log.min.isr": 1,
            # So that a killed broker can register again at once.
            "broker.session.timeout.ms": 3000,
            "broker.heartbeat.interval.ms": 500,
            **(settings or {}),
        }
        config = folder / "server.properties"
        config.write_text("".join(f"{name}={value}\n" for name, value in properties.items()))
        tool = ["kafka.tools.StorageTool", "format", "-t", self._cluster, "-c", str(config)]
        _call([*JAVA, *classes, *tool, *format_flags], folder)
        arguments = [*classes, "kafka.Kafka", str(config)]
        super().__init__("Kafka", folder, arguments, b"Kafka Server started")


def _call(command: list[str], folder: str | Path) -> None:
    done = subprocess.run(command, cwd=folder, capture_output=True, text=True)
    if done.returncode:
        raise BrokerError(f"{command[0]} failed:\n{(done.stdout + done.stderr)[-2000:]}")


def serve(kind: Callable[[Path, int], JavaServer], port: int, description: str) -> None:
    parser = argparse.ArgumentParser(
        description=description, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--port", type=int, default=port)
    parser.add_argument("--minutes", type=float, default=60, help="stop after this long")
    args = parser.parse_args()
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        with tempfile.TemporaryDirectory() as folder, kind(Path(folder), args.port) as server:
            until = f"until Ctrl-C or for {args.minutes:g} minutes"
            print(f"{server.name} is up at {server.address}, {until}.", flush=True)
            time.sleep(60 * args.minutes)
    except BrokerError as error:
        sys.exit(str(error))
    except KeyboardInterrupt:
        pass


if __name__ == "__main__":
    serve(Broker, 9092, __doc__)
