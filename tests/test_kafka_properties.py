"""Options and client properties take effect, or are told."""

from pathlib import Path

import pytest

from ocp_stream.connectors import KafkaOptions, StreamError
from ocp_stream.connectors._kafka.options import Address
from ocp_stream.connectors._kafka.sink import KafkaWriter
from tests.brokers import ODD_PASSWORD, PASSWORD
from tests.helpers import jsonl, noisy

pytestmark = pytest.mark.xdist_group("kafka")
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
    [{"config": {"acks": 1}}, {"group": ""}, {"accept_gaps": "false"}, {"timeout": 1e-4}],
)
def test_options_that_cannot_work_raise(options):
    with pytest.raises((TypeError, ValueError), match=next(iter(options))):
        KafkaOptions(**options)
