"""Apicurio Registry for the tests, confluent-kafka's serializers, and a gate in front of it."""

import base64
import contextlib
import http.client
import importlib
import json
import ssl
import subprocess
import sys
import threading
import uuid
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path
from urllib.parse import urlsplit

import pytest
from confluent_kafka.schema_registry import Schema, SchemaReference, SchemaRegistryClient
from confluent_kafka.schema_registry.avro import AvroDeserializer, AvroSerializer
from confluent_kafka.schema_registry.json_schema import JSONSerializer
from confluent_kafka.schema_registry.protobuf import ProtobufSerializer
from confluent_kafka.serialization import MessageField, SerializationContext

from deploy.local_kafka import BrokerError
from deploy.local_registry import Registry
from tests.helpers import unavailable


def record(name="Reading", /, **fields):
    """An Avro schema."""
    return {
        "type": "record",
        "name": name,
        "fields": [{"name": n, "type": t} for n, t in fields.items()],
    }


def logical(kind, name, **more):
    return {"type": kind, "logicalType": name, **more}


JSON_SCHEMA = {"$schema": "http://json-schema.org/draft-07/schema#"}
FLAT = record(key="string", ts="string", y=["null", "double"], y_pred="double")


class Schemas:
    def __init__(self, url):
        self.url, self.client = url, SchemaRegistryClient({"url": url})
        self.flags = ["--schema-registry", url]

    def refer(self, name, text, kind="AVRO", references=()):
        subject = uuid.uuid4().hex
        self.client.register_schema(subject, Schema(text, kind, list(references)))
        return SchemaReference(name, subject, 1)

    def frame(self, text, kind="AVRO", references=()):
        schema = Schema(text if isinstance(text, str) else json.dumps(text), kind, list(references))
        return b"\0" + self.client.register_schema(uuid.uuid4().hex, schema).to_bytes(4)

    def avro(self, schema, references=()):
        schema = Schema(json.dumps(schema), "AVRO", list(references))
        return self._writing(AvroSerializer(self.client, schema, conf=_BY_TOPIC))

    def json(self, schema):
        schema = schema | JSON_SCHEMA
        return self._writing(JSONSerializer(json.dumps(schema), self.client, conf=_BY_TOPIC))

    def protobuf(self, kind):
        return self._writing(ProtobufSerializer(kind, self.client, _BY_TOPIC))

    def read(self, messages):
        read = AvroDeserializer(self.client, conf=_BY_TOPIC)
        return [
            read(m.value(), SerializationContext(m.topic(), MessageField.VALUE)) for m in messages
        ]

    def _writing(self, serializer):
        context = SerializationContext(uuid.uuid4().hex, MessageField.VALUE)
        return lambda value: serializer(value, context)


_BY_TOPIC = {"subject.name.strategy.type": "TOPIC"}


@pytest.fixture(scope="session")
def registry(tmp_path_factory):
    try:
        server = Registry(tmp_path_factory.mktemp("registry"))
    except BrokerError as error:
        unavailable(str(error))
    with server:
        yield Schemas(server.address)


def compiled(folder, **files):
    """The module of the last of these .proto files."""
    for name, text in files.items():
        Path(folder, f"{name}.proto").write_text(text)
    packages = Path(importlib.import_module("google.type.date_pb2").__file__).parents[2]
    command = [sys.executable, "-m", "grpc_tools.protoc", "-I.", f"-I{packages}", "--python_out=."]
    subprocess.run([*command, *(f"{name}.proto" for name in files)], cwd=folder, check=True)
    sys.path.insert(0, str(folder))
    try:
        return importlib.import_module(f"{name}_pb2")
    finally:
        sys.path.remove(str(folder))


@contextlib.contextmanager
def gate(url, login=None, pem=None):
    """Passes requests on to the registry, unless its `status` is set. It can ask for a password."""
    target = urlsplit(url)

    class Handler(BaseHTTPRequestHandler):
        def do_GET(self):
            status, body = server.status, b"{}"
            expected = login and f"Basic {base64.b64encode(login.encode()).decode()}"
            if expected and self.headers["Authorization"] != expected:
                status = 401
            if not status:
                sent = self.rfile.read(int(self.headers["Content-Length"] or 0))
                with contextlib.closing(http.client.HTTPConnection(target.netloc)) as connection:
                    headers = {"Content-Type": "application/json"}
                    connection.request(self.command, self.path, sent or None, headers)
                    answer = connection.getresponse()
                    status, body = answer.status, answer.read()
            self.send_response(status)
            self.send_header("Content-Length", len(body))
            self.end_headers()
            self.wfile.write(body)

        do_POST = do_GET

        def log_message(self, *_):
            """Its lines would mix with those of the command."""

    with ThreadingHTTPServer(("127.0.0.1", 0), Handler) as server:
        if pem:
            context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
            context.load_cert_chain(pem)
            server.socket = context.wrap_socket(server.socket, server_side=True)
        server.status = None
        server.url = f"http{'s' * bool(pem)}://127.0.0.1:{server.server_port}{target.path}"
        threading.Thread(target=server.serve_forever, args=[0.02], daemon=True).start()
        try:
            yield server
        finally:
            server.shutdown()
