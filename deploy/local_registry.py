"""Fetch Apicurio Registry through Maven and run it on loopback. Needs Java 17 and Maven.

    python3 -m deploy.local_registry [--port 8081] [--minutes 60]

It speaks the API of Confluent's Schema Registry, and forgets all schemas when it stops.
"""

import tarfile
from pathlib import Path

from deploy.local_kafka import CACHE, JavaServer, cached, free_port, from_maven, serve

VERSION = "2.6.13.Final"
_NAME = f"apicurio-registry-app-{VERSION}"


def _download(work: Path) -> None:
    artifact = f"-Dartifact=io.apicurio:apicurio-registry-app:{VERSION}:tar.gz:all"
    from_maven(work, "dependency:copy", artifact, "-DoutputDirectory=.")
    with tarfile.open(work / f"{_NAME}-all.tar.gz") as archive:
        archive.extractall(work / "jars", filter="data")


class Registry(JavaServer):
    def __init__(self, folder: Path, port: int | None = None) -> None:
        port = port or free_port()
        self.address = f"http://127.0.0.1:{port}/apis/ccompat/v7"
        jars = cached(CACHE / f"ocp-stream-{_NAME}", _download)
        options = ["-Dquarkus.http.host=127.0.0.1", f"-Dquarkus.http.port={port}"]
        arguments = [*options, "-XX:TieredStopAtLevel=1", "-jar", f"{jars}/{_NAME}-runner.jar"]
        super().__init__("The schema registry", folder, arguments, b"Listening on")


if __name__ == "__main__":
    serve(Registry, 8081, __doc__)
