"""Apache Kafka for the tests, with SASL, TLS and ACLs; without Java, librdkafka's mock."""

import contextlib
import json
import os
import subprocess
import uuid
import warnings
from pathlib import Path
from typing import NamedTuple

import confluent_kafka as ck
import pytest
from confluent_kafka import admin

from benchmarks.topics import ask, wait_for_leaders
from deploy.local_kafka import Broker, fetch, free_port, missing_tools
from tests.helpers import eventually, unavailable

PASSWORD = "correct-horse-battery"
# As a properties file spells it for Java, which the broker is. The password is: a"b\c d;é
ODD_PASSWORD = r'''"a\\"b\\\\c\\40d;\u00e9"'''
ODD_USER = f"user_odd={ODD_PASSWORD}"


class Kafka:
    def __init__(self, address, broker=None):
        self.address, self.broker = address, broker
        self.config = {"bootstrap.servers": address, "log_level": 0}
        self.admin = admin.AdminClient(self.config)

    def url(self, topic):
        return f"kafka://{self.address}/{topic}"

    def topic(self, partitions=3, name=None, replicas=-1, **config):
        name = name or uuid.uuid4().hex
        if self.broker:
            config = {key.replace("_", "."): str(value) for key, value in config.items()}
            wanted = admin.NewTopic(name, partitions, replicas, config=config)
            ask(self.admin.create_topics, [wanted])
            wait_for_leaders(self.broker, name, partitions)
        else:
            ck.Producer(self.config).list_topics(name, 10)
        return name

    def delete(self, topic):
        ask(self.admin.delete_topics, [topic])
        eventually(lambda: topic not in self.admin.list_topics(timeout=10).topics)

    def recreate(self, topic, partitions=1):
        self.delete(topic)
        return self.topic(partitions, topic)

    def grow(self, topic, partitions):
        ask(self.admin.create_partitions, [admin.NewPartitions(topic, partitions)])
        eventually(
            lambda: len(self.admin.list_topics(topic, 10).topics[topic].partitions) == partitions
        )

    def expire(self, topic, offset):
        """Delete what partition 0 has before this offset."""
        ask(self.admin.delete_records, [ck.TopicPartition(topic, 0, offset)])

    def allow_only(self, kind, name, operation):
        """Once a resource has a rule, whatever no rule allows is denied."""
        resource = admin.ResourceType[kind], name, admin.ResourcePatternType.LITERAL
        allowed = admin.AclOperation[operation], admin.AclPermissionType.ALLOW
        rule = admin.AclBinding(*resource, "User:*", "*", *allowed)
        ask(self.admin.create_acls, [rule])
        # The controller has it by now, but the broker may not.
        same = admin.AclBindingFilter(*resource, "User:*", "*", *allowed)
        eventually(lambda: ask(self.admin.describe_acls, same))
        return name

    def produce(self, topic, records, partition=-1, **config):
        """Records are dicts, whose key becomes the message's, or pairs of bytes."""
        # This keeps their order, and an idempotent producer would take half a second to start.
        producer = ck.Producer(self.config | {"max.in.flight": 1} | config)
        for record in records:
            if isinstance(record, dict):
                value = {name: field for name, field in record.items() if name != "key"}
                record = record["key"], json.dumps(value)
            producer.produce(topic, record[1], record[0], partition)
        assert producer.flush(60) == 0
        return topic

    def messages(self, topic):
        config = {"enable.partition.eof": True, "isolation.level": "read_committed"}
        consumer = ck.Consumer(
            self.config | config | {"group.id": "tests", "fetch.wait.max.ms": 20}
        )
        partitions = set(consumer.list_topics(topic, 30).topics[topic].partitions)
        consumer.assign([ck.TopicPartition(topic, p, ck.OFFSET_BEGINNING) for p in partitions])
        found = []
        while partitions:
            message = consumer.poll(60)
            if not message.error():
                found.append(message)
            elif message.error().code() == ck.KafkaError._PARTITION_EOF:
                partitions.discard(message.partition())
        consumer.close()
        return found

    def records(self, topic):
        return [json.loads(message.value()) for message in self.messages(topic)]

    def committed(self, topic, group):
        """The admin client would crash while a broker is not yet the group's coordinator."""
        config = self.config | {"group.id": group, "isolation.level": "read_uncommitted"}
        with contextlib.closing(ck.Consumer(config)) as consumer:
            partitions = consumer.list_topics(topic, 30).topics[topic].partitions or [0]

            def answer():
                try:
                    return consumer.committed(
                        [ck.TopicPartition(topic, p) for p in partitions], 120
                    )
                except ck.KafkaException as error:
                    if error.args[0].code() != ck.KafkaError.NOT_COORDINATOR:
                        raise

            found = eventually(answer)
        return sum(max(partition.offset, 0) for partition in found)


class SharedBroker(NamedTuple):
    """Other tests use it at the same time, so it cannot be killed."""

    address: str
    secure_address: str
    certificate: Path
    folder: Path


@contextlib.contextmanager
def serving_kafka(folder):
    fetch()  # This says so if Java is missing.
    key, certificate = folder / "key.pem", folder / "certificate.pem"
    subprocess.run(
        [
            *("openssl", "req", "-x509", "-newkey", "rsa:2048", "-nodes", "-subj", "/CN=tests"),
            *(
                "-addext",
                "subjectAltName=IP:127.0.0.1,DNS:localhost",
                "-keyout",
                key,
                "-out",
                certificate,
            ),
        ],
        check=True,
        capture_output=True,
    )
    (folder / "store.pem").write_text(key.read_text() + certificate.read_text())
    modules, listener = "org.apache.kafka.common.security", "listener.name.sasl_ssl"
    plain = f'{modules}.plain.PlainLoginModule required user_app="{PASSWORD}" {ODD_USER};'
    settings = {
        "auto.create.topics.enable": "false",
        "authorizer.class.name": "org.apache.kafka.metadata.authorizer.StandardAuthorizer",
        "allow.everyone.if.no.acl.found": "true",
        # A busy machine must not make it miss its own heartbeat.
        "broker.session.timeout.ms": 120_000,
        "broker.heartbeat.interval.ms": 2000,
        "metadata.max.idle.interval.ms": 0,
        "log.cleaner.backoff.ms": 200,
        "transaction.abort.timed.out.transaction.cleanup.interval.ms": 300,
        "ssl.keystore.type": "PEM",
        "ssl.keystore.location": folder / "store.pem",
        "sasl.enabled.mechanisms": "PLAIN,SCRAM-SHA-256,OAUTHBEARER",
        # This takes any token that is unsigned.
        f"{listener}.oauthbearer.sasl.jaas.config": (
            f"{modules}.oauthbearer.OAuthBearerLoginModule required;"
        ),
        f"{listener}.plain.sasl.jaas.config": plain,
        f"{listener}.scram-sha-256.sasl.jaas.config": f"{modules}.scram.ScramLoginModule required;",
    }
    port, scram = free_port(), f"SCRAM-SHA-256=[name=app,password={PASSWORD}]"
    with Broker(folder, None, settings, {"SASL_SSL": port}, ["--add-scram", scram]) as broker:
        # It makes its own topics when they are first needed, which no test should have to await.
        kafka = Kafka(broker.address)
        ck.Producer(kafka.config | {"transactional.id": "tests"}).init_transactions(120)
        kafka.committed("any", "tests")
        yield broker.address, f"127.0.0.1:{port}", str(certificate), str(folder)


@contextlib.contextmanager
def mock_cluster():
    host = ck.Producer({"test.mock.num.brokers": 1, "log_level": 0})
    (mock,) = host.list_topics(timeout=10).brokers.values()
    yield Kafka(f"{mock.host}:{mock.port}")


@pytest.fixture(scope="session")
def kafka(server):
    if missing_tools() and os.environ.get("CI") != "true":
        warnings.warn("no Java or Maven: testing against librdkafka's mock cluster", stacklevel=1)
        with mock_cluster() as mock:
            yield mock
        return
    address, secure_address, *paths = server("kafka")
    yield Kafka(address, SharedBroker(address, secure_address, *map(Path, paths)))


@pytest.fixture
def real_kafka(kafka):
    if not kafka.broker:
        pytest.skip("needs Apache Kafka, and so Java and Maven")
    return kafka


@contextlib.contextmanager
def private_broker(folder, **options):
    """For a test that kills it, or needs other settings."""
    if missing_tools():
        unavailable("needs Apache Kafka, and so Java and Maven")
    with Broker(folder, **options) as broker:
        yield broker


@pytest.fixture(params=["kafka-python", "confluent"])
def client(request, kafka):
    """The flags that pick each client in turn."""
    flags = ["--kafka-client", request.param]
    if not kafka.broker and request.param == "kafka-python":
        Path("mock.properties").write_text("api.version=2.3\n")
        flags += ["--kafka-config", "mock.properties"]
    return flags
