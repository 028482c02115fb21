"""Options and client properties take effect, or are told."""

import base64
import contextlib
import http.server
import json
import threading
import time
from pathlib import Path

import pytest

from ocp_stream._kafka.options import Address
from ocp_stream._kafka.sink import KafkaWriter
from ocp_stream.connectors import KafkaOptions, StreamError
from tests.brokers import ODD_PASSWORD, PASSWORD
from tests.helpers import jsonl, noisy

MODULE = "org.apache.kafka.common.security.plain.PlainLoginModule required"


def written(text):
    Path("client.properties").write_text(text)
    return "client.properties"


@pytest.mark.parametrize(
    ("options", "password"),
    [
        ("username=app password=plain-word_9;", "plain-word_9"),
        ("username = 'app' password='say \"hi\"';", 'say "hi"'),
        (r'username="app" password="back\\\\slash\\\\";', "back\\slash\\"),
        (r'username\="app" password\="a\:b\u00e9\\101";', "a:béA"),
        ("password=\"username='x' // ;\" /* username=old */ username=app;", "username='x' // ;"),
        ('\\\n  username="app" \\\n  password="x";\\', "x"),
    ],
)
def test_jaas_values_are_read_as_java_reads_them(options, password):
    found = KafkaOptions(config=written(f"sasl.jaas.config={MODULE} {options}"))._properties
    assert found == {"sasl.username": "app", "sasl.password": password}


def test_a_backslash_in_librdkafkas_spelling_is_itself():
    found = KafkaOptions(config=written("sasl.password=a\\tb\\\\\nclient.id=c"))._properties
    assert found == {"sasl.password": "a\\tb\\\\", "client.id": "c"}


def test_a_broken_jaas_value_is_refused_without_being_shown():
    path = written(f'sasl.jaas.config={MODULE} username="app" password="hunter2;')
    with pytest.raises(StreamError, match="is not of the form") as refusal:
        _ = KafkaOptions(config=path)._module
    assert "hunter2" not in str(refusal.value)


@pytest.mark.parametrize(("user", "password"), [("app", PASSWORD), ("odd", ODD_PASSWORD)])
def test_logins_that_java_takes_work(cli, real_kafka, client, user, password):
    kafka, source = real_kafka, real_kafka.produce(real_kafka.topic(1), noisy(9))
    path = written(
        f"security.protocol=SASL_SSL\nsasl.mechanism=PLAIN\nssl.truststore.type=PEM\n"
        f"ssl.truststore.location={kafka.broker.certificate}\n"
        f"sasl.jaas.config={MODULE} username={user} password={password};\n"
    )
    url = f"kafka://{kafka.broker.secure_address}/{source}"
    assert len(cli("run", url, "--until-end", "--kafka-config", path, *client).records) == 9


def test_javas_oauth_login_is_refused_and_the_one_that_is_named_works(cli, real_kafka):
    kafka, source = real_kafka, real_kafka.produce(real_kafka.topic(1), noisy(9))
    arguments = ["run", f"kafka://{kafka.broker.secure_address}/{source}", "--until-end"]
    common = "security.protocol=SASL_SSL\nsasl.mechanism=OAUTHBEARER\n"
    common += f"ssl.ca.location={kafka.broker.certificate}\n"
    java = 'sasl.jaas.config=OAuthBearerLoginModule required clientId="app" clientSecret="hunter2";'
    refused = cli(*arguments, "--kafka-config", written(common + java))
    assert "sasl.oauthbearer.method=oidc" in refused.refusal() and "hunter2" not in refused.err
    with token_server() as url:
        own = "method=oidc", "client.id=app", "client.secret=hunter2", f"token.endpoint.url={url}"
        path = written(common + "".join(f"sasl.oauthbearer.{line}\n" for line in own))
        assert len(cli(*arguments, "--kafka-config", path).records) == 9


@contextlib.contextmanager
def token_server():
    parts = {"alg": "none"}, {"sub": "app", "exp": int(time.time()) + 3600}
    token = "".join(
        base64.urlsafe_b64encode(json.dumps(part).encode()).decode().rstrip("=") + "."
        for part in parts
    )

    class Handler(http.server.BaseHTTPRequestHandler):
        def do_POST(self):
            self.rfile.read(int(self.headers["Content-Length"]))
            self.send_response(200)
            self.send_header("Content-Type", "application/json")
            self.end_headers()
            self.wfile.write(json.dumps({"access_token": token}).encode())

    with http.server.HTTPServer(("127.0.0.1", 0), Handler) as server:
        threading.Thread(target=server.serve_forever, args=[0.02], daemon=True).start()
        try:
            yield f"http://127.0.0.1:{server.server_port}/token"
        finally:
            server.shutdown()


@pytest.mark.parametrize(
    ("name", "line"),
    [("kafka-python", "request.timeout.ms=60000"), ("confluent", "socket.timeout.ms=90000")],
)
def test_a_timeout_that_transactions_forbid_is_no_outage(cli, real_kafka, name, line):
    flags = ["--kafka-client", name, "--kafka-config", written(line), "--exactly-once"]
    flags += ["--intervals", real_kafka.url(real_kafka.topic(1)), "--state", "state"]
    outcome = cli("run", jsonl("in.jsonl", noisy(9)), *flags)
    assert line.partition("=")[0] in outcome.refusal().replace("_", ".")
    assert "transaction.timeout.ms" in outcome.refusal() and "trying again" not in outcome.err


def test_what_delivery_depends_on_stays_and_is_told(cli, real_kafka, client):
    kafka, target = real_kafka, real_kafka.topic(1)
    path = written("enable.idempotence=false\nacks=all\ngroup.id=mine\nlinger.ms=7\n")
    flags = ["--intervals", kafka.url(target), "--kafka-config", path, *client]
    outcome = cli("run", jsonl("in.jsonl", noisy(9)), *flags)
    assert outcome.status == 0 and outcome.err.count("has no effect") == 2
    assert "enable.idempotence has no effect" in outcome.err and "--group sets it" in outcome.err
    # Only an idempotent producer puts its id into the header of a batch.
    log = kafka.broker.folder / "data" / f"{target}-0" / f"{0:020}.log"
    assert int.from_bytes(log.read_bytes()[43:51], signed=True) >= 0


def test_other_properties_reach_kafka_python(real_kafka):
    path = written("linger.ms=7\nrequest.timeout.ms=9000\nbatch.size=5000\nsend.buffer.bytes=65536")
    address = Address.parse(real_kafka.url(real_kafka.topic(1)))
    writer = KafkaWriter(address, KafkaOptions("kafka-python", path))
    config = writer._producer._client.config
    writer.close()
    names = "linger_ms", "request_timeout_ms", "batch_size", "send_buffer_bytes"
    assert [config[name] for name in names] == [7, 9000, 5000, 65536]


@pytest.mark.parametrize(
    ("name", "line"),
    [
        ("kafka-python", "partitioner=murmur2_random"),
        ("kafka-python", "value.serializer=org.example.Serializer"),
        ("kafka-python", "linger.ms=soon"),
        ("kafka-python", "allow.auto.create.topics=yes"),
        ("kafka-python", "retries=0"),
        ("kafka-python", "transactional.id=a"),
        ("confluent", "transactional.id=a"),
        ("confluent", "stats_cb=print"),
        ("confluent", "retries=0"),
        ("confluent", "batch.size=large"),
    ],
)
def test_a_property_that_cannot_work_is_one_line(cli, real_kafka, name, line):
    flags = ["--kafka-client", name, "--kafka-config", written(line)]
    target = real_kafka.url(real_kafka.topic(1))
    outcome = cli("run", jsonl("in.jsonl", noisy(9)), "--intervals", target, *flags)
    assert line.partition("=")[0] in outcome.refusal()


def test_a_missing_properties_file_is_one_line(cli, kafka):
    outcome = cli("run", kafka.url(kafka.topic()), "--kafka-config", "absent.properties")
    assert "cannot read absent.properties" in outcome.refusal()


@pytest.mark.parametrize(
    "options",
    [
        *({"config": {"acks": 1}}, {"group": ""}, {"accept_gaps": "false"}, {"timeout": 1e-4}),
        *({"start": start} for start in ("end", "", "100", "1/2/2025")),
    ],
)
def test_options_that_cannot_work_raise(options):
    with pytest.raises((TypeError, ValueError), match=next(iter(options))):
        KafkaOptions(**options)
