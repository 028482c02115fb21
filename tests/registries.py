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
from urllib.parse import parse_qs, unquote, urlsplit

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


@contextlib.contextmanager
def serving_registry(folder):
    with Registry(folder) as server:
        yield server.address


@pytest.fixture(scope="session")
def registry(server):
    try:
        return Schemas(server("registry"))
    except BrokerError as error:
        unavailable(str(error))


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

    with _serving(Handler, pem) as server:
        server.status = None
        server.url = f"http{'s' * bool(pem)}://127.0.0.1:{server.server_port}{target.path}"
        yield server


@contextlib.contextmanager
def contexts(subjects):
    """A registry with Confluent's contexts, which Apicurio lacks, for the Avro schemas given.

    `subjects` has the id, the schema and the references of each, such as `:.staging:demand-value`.
    """

    def found(path, query, sent):
        if path[0] == "schemas":
            having = [name for name in subjects if subjects[name][0] == int(path[2])]
            named = [name for name in having if [name.rpartition(":")[2]] == query.get("subject")]
            return next(iter(named or [name for name in having if name[0] != ":"]), None)
        if sent and path[-1] == "versions":
            references = [(own["name"], own["subject"]) for own in sent.get("references", ())]
            subjects[path[1]] = 100 + len(subjects), json.loads(sent["schema"]), references
        return path[1] if path[1] in subjects else None

    class Handler(BaseHTTPRequestHandler):
        def do_GET(self):
            url, sent = (
                urlsplit(self.path),
                self.rfile.read(int(self.headers["Content-Length"] or 0)),
            )
            path = unquote(url.path).strip("/").split("/")
            answer = {"error_code": 40401, "message": "not found"}
            if subject := found(path, parse_qs(url.query), sent and json.loads(sent)):
                schema_id, schema, references = subjects[subject]
                answer = {"subject": subject, "version": 1, "id": schema_id}
                answer["schema"] = json.dumps(schema)
                answer["references"] = [
                    {"name": n, "subject": s, "version": 1} for n, s in references
                ]
            body = json.dumps(answer).encode()
            self.send_response(200 if subject else 404)
            self.send_header("Content-Length", len(body))
            self.end_headers()
            self.wfile.write(body)

        do_POST = do_GET

    with _serving(Handler) as server:
        yield f"http://127.0.0.1:{server.server_port}"


@contextlib.contextmanager
def _serving(handler, pem=None):
    handler.log_message = lambda *_: None  # Its lines would mix with those of the command.
    with ThreadingHTTPServer(("127.0.0.1", 0), handler) as server:
        if pem:
            context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
            context.load_cert_chain(pem)
            server.socket = context.wrap_socket(server.socket, server_side=True)
        threading.Thread(target=server.serve_forever, args=[0.02], daemon=True).start()
        try:
            yield server
        finally:
            server.shutdown()
