"""Fetch Apache Kafka through Maven and run one broker on loopback. Needs Java 17 and Maven.

    python3 deploy/local_kafka.py [--port 9092] [--minutes 60]

Topics are created on first use, with three partitions. All data is dropped when it stops.
"""

import argparse
import base64
import os
import shutil
import signal
import socket
import subprocess
import sys
import tempfile
import time
import uuid
from collections.abc import Mapping, Sequence
from pathlib import Path

VERSION = "4.1.2"
POM = f"""<project>
  <modelVersion>4.0.0</modelVersion>
  <groupId>local</groupId><artifactId>broker</artifactId><version>1</version>
  <packaging>pom</packaging>
  <dependencies>
    <dependency>
      <groupId>org.apache.kafka</groupId><artifactId>kafka_2.13</artifactId>
      <version>{VERSION}</version>
    </dependency>
    <dependency>
      <groupId>org.slf4j</groupId><artifactId>slf4j-simple</artifactId><version>1.7.36</version>
    </dependency>
  </dependencies>
</project>
"""
JARS = Path(
    os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache", f"ocp-stream-kafka-{VERSION}"
)


class BrokerError(RuntimeError):
    pass


def missing_tools() -> list[str]:
    return [tool for tool in ["java"] + ["mvn"] * (not JARS.exists()) if not shutil.which(tool)]


def fetch() -> Path:
    if missing := missing_tools():
        raise BrokerError(f"{' and '.join(missing)} not found: install Java 17 or later, and Maven")
    if not JARS.exists():
        print(f"Fetching Apache Kafka {VERSION} into {JARS}", file=sys.stderr)
        JARS.parent.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(dir=JARS.parent) as work:
            Path(work, "pom.xml").write_text(POM)
            _call(
                ["mvn", "-q", "-B", "dependency:copy-dependencies", "-DoutputDirectory=jars"], work
            )
            if not JARS.exists():  # Another process may have been quicker.
                Path(work, "jars").rename(JARS)
    return JARS


def free_port() -> int:
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


class Broker:
    """A KRaft broker in a folder. `listeners` adds ports by protocol, such as SASL_SSL."""

    def __init__(
        self,
        folder: Path,
        port: int | None = None,
        settings: Mapping[str, object] | None = None,
        listeners: Mapping[str, int] | None = None,
        format_flags: Sequence[str] = (),
    ) -> None:
        self.folder, self.port = folder, port or free_port()
        self.address = f"127.0.0.1:{self.port}"
        self._process: subprocess.Popen[bytes] | None = None
        self._java = ["java", "-Xmx1g", "-XX:+UseSerialGC", "-cp", f"{fetch()}/*"]
        controller, ports = free_port(), {"PLAINTEXT": self.port, **(listeners or {})}
        public = ",".join(f"{protocol}://127.0.0.1:{port}" for protocol, port in ports.items())
        properties = {
            "process.roles": "broker,controller",
            "node.id": 1,
            "controller.quorum.voters": f"1@127.0.0.1:{controller}",
            "controller.listener.names": "CONTROLLER",
            "listeners": f"{public},CONTROLLER://127.0.0.1:{controller}",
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
        self._config = folder / "server.properties"
        self._config.write_text("".join(f"{name}={value}\n" for name, value in properties.items()))
        cluster = base64.b32encode(uuid.uuid4().bytes).decode()[:21] + "A"
        tool = ["kafka.tools.StorageTool", "format", "-t", cluster, "-c", str(self._config)]
        _call([*self._java, *tool, *format_flags], folder)

    def start(self) -> None:
        log = self.folder / "broker.log"
        with open(log, "wb") as output:
            command = [*self._java, "kafka.Kafka", str(self._config)]
            self._process = subprocess.Popen(command, stdout=output, stderr=subprocess.STDOUT)
        deadline = time.monotonic() + 120
        while b"Kafka Server started" not in log.read_bytes():
            if self._process.poll() is not None or time.monotonic() > deadline:
                self.kill()
                causes = [line for line in log.read_text().splitlines() if "Exception" in line]
                raise BrokerError(
                    f"the broker did not start: {causes[-1] if causes else 'timeout'}"
                )
            time.sleep(0.1)

    def kill(self) -> None:
        if self._process:
            self._process.kill()
            self._process.wait()

    def __enter__(self) -> "Broker":
        self.start()
        return self

    def __exit__(self, *_: object) -> None:
        self.kill()


def _call(command: list[str], folder: str | Path) -> None:
    done = subprocess.run(command, cwd=folder, capture_output=True, text=True)
    if done.returncode:
        raise BrokerError(f"{command[0]} failed:\n{(done.stdout + done.stderr)[-2000:]}")


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--port", type=int, default=9092)
    parser.add_argument("--minutes", type=float, default=60, help="stop after this long")
    args = parser.parse_args()
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        with tempfile.TemporaryDirectory() as folder, Broker(Path(folder), args.port) as broker:
            print(f"Kafka is up at {broker.address}, until Ctrl-C or for {args.minutes:g} minutes.")
            sys.stdout.flush()
            time.sleep(60 * args.minutes)
    except BrokerError as error:
        sys.exit(str(error))
    except KeyboardInterrupt:
        pass


if __name__ == "__main__":
    main()
