"""The metrics, and all that can be checked of deploy/ without a container engine."""

import contextlib
import json
import re
import shlex
import shutil
import subprocess
import sys
import urllib.parse
import urllib.request
from pathlib import Path

import kubernetes_validate
import pytest
import yaml
from prometheus_client.parser import text_string_to_metric_families

from deploy.local_kafka import free_port
from ocp_stream.cli import _run
from ocp_stream.cli._main import build_parser
from tests.helpers import ROOT, eventually, finished, started, unavailable
from tests.test_pages import spiky

DEPLOY = ROOT / "deploy"
COMPOSE = yaml.safe_load((DEPLOY / "compose.yaml").read_text())
KUBERNETES = list(yaml.safe_load_all((DEPLOY / "kubernetes.yaml").read_text()))
CLUSTER = list(yaml.safe_load_all((DEPLOY / "kubernetes-cluster.yaml").read_text()))
RULES = yaml.safe_load((DEPLOY / "prometheus/alerts.yml").read_text())["groups"][0]["rules"]
PANELS = json.loads((DEPLOY / "grafana/dashboard.json").read_text())["panels"]
QUERIES = [rule["expr"] for rule in RULES] + [
    t["expr"] for panel in PANELS for t in panel["targets"]
]


def tool(name):
    return shutil.which(name) or unavailable(f"needs {name}")


def get(port, path):
    direct = urllib.request.build_opener(urllib.request.ProxyHandler({}))
    with (
        contextlib.suppress(OSError),
        direct.open(f"http://127.0.0.1:{port}{path}", timeout=10) as response,
    ):
        return response.read().decode()
    return ""


def samples(port):
    families = text_string_to_metric_families(get(port, "/metrics"))
    return {(s.name, *s.labels.values()): s.value for family in families for s in family.samples}


@pytest.fixture
def service(kafka):
    """The port of a service that has read what the sample producer sends."""
    source, port = kafka.topic(), free_port()
    if not kafka.broker:
        pytest.skip("the sample producer needs Apache Kafka")
    subprocess.run(
        [
            sys.executable,
            DEPLOY / "sample_producer.py",
            kafka.url(source),
            "--series",
            "3",
            "--steps",
            "400",
        ],
        check=True,
    )
    kafka.produce(source, [(b"bad", b"{"), {"key": "late", "ts": 1, "y_pred": 1}])
    with started("run", kafka.url(source), "--state", "state", "--metrics-port", port):
        eventually(lambda: samples(port).get(("ocp_stream_series",)) == 4)
        eventually(lambda: samples(port)["ocp_stream_records_total",] == 1202)
        yield port


def test_metrics_and_health(service):
    eventually(lambda: samples(service)["ocp_stream_alarms_raised_total", "error_growth"] == 1)
    found = samples(service)
    assert found["ocp_stream_rejected_total",] == found["ocp_stream_pending_forecasts",] == 1
    assert found["ocp_stream_coverage", "0.05"] == pytest.approx(0.95, abs=0.02)
    assert [value for name, value in found.items() if name[0] == "ocp_stream_consumer_lag"] == [0]
    assert get(service, "/healthz") == "ok\n" and "series-0" not in get(service, "/metrics")
    mentioned = " ".join([*QUERIES, (ROOT / "docs/operating.md").read_text()])
    exported = {name for name, *_ in found if name.startswith("ocp_stream_")}
    assert set(re.findall(r"ocp_stream_\w+", mentioned)) == exported


def test_prometheus_scrapes_the_service_and_runs_every_query(service):
    config = yaml.safe_load((DEPLOY / "prometheus/prometheus.yml").read_text())
    config["global"] = {"scrape_interval": "1s"}
    config["rule_files"] = [str(DEPLOY / "prometheus" / name) for name in config["rule_files"]]
    config["scrape_configs"][0]["static_configs"][0]["targets"] = [f"127.0.0.1:{service}"]
    Path("prometheus.yml").write_text(yaml.dump(config))
    port = free_port()

    def query(expression):
        answer = get(port, f"/api/v1/query?query={urllib.parse.quote(expression)}")
        return json.loads(answer)["data"]["result"] if answer else None

    with subprocess.Popen(
        [
            tool("prometheus"),
            "--config.file=prometheus.yml",
            "--storage.tsdb.path=data",
            f"--web.listen-address=127.0.0.1:{port}",
        ],
        stderr=subprocess.DEVNULL,
    ) as server:
        try:
            eventually(lambda: query("rate(ocp_stream_records_total[1m])"))
            assert all(query(expression) is not None for expression in QUERIES)
            assert all(query(expression) for expression in QUERIES[len(RULES) :])
        finally:
            server.kill()


def test_a_page_without_an_output_is_counted_and_logged():
    port = free_port()
    with started("run", "-", "--metrics-port", port, stdin=subprocess.PIPE) as process:
        records = spiky({(3, 60): 1e6}, keys=20, steps=61)
        print(*map(json.dumps, records), sep="\n", file=process.stdin, flush=True)
        eventually(lambda: samples(port).get(("ocp_stream_pages_raised_total", "series")) == 1)
        process.terminate()
        assert re.search(r"page: \w+ raised for 'k3'", finished(process).err)


def test_the_alert_rules():
    for arguments in (["check", "config", "prometheus.yml"], ["test", "rules", "alerts_test.yml"]):
        subprocess.run([tool("promtool"), *arguments], cwd=DEPLOY / "prometheus", check=True)


def test_the_kubernetes_objects_fit_their_schemas():
    for document in KUBERNETES + CLUSTER:
        kubernetes_validate.validate(document, "1.31", strict=True)


def test_the_clusters_secret_is_mounted_where_it_is_read_and_for_no_other_user():
    pod = CLUSTER[-1]["spec"]["template"]["spec"]
    (volume,) = (own for own in pod["volumes"] if "secret" in own)
    (mount,) = (m for m in pod["containers"][0]["volumeMounts"] if m["name"] == volume["name"])
    path = Path(variables_of(CLUSTER[-1])["OCP_STREAM_SECRET_FILE"])
    assert path.parent == Path(mount["mountPath"]) and volume["secret"]["defaultMode"] == 0o440


def test_compose_fits_its_schema_and_its_files_exist():
    check = [sys.executable, "-m", "check_jsonschema", "--builtin-schema", "vendor.compose-spec"]
    subprocess.run([*check, DEPLOY / "compose.yaml"], check=True)
    for service in COMPOSE["services"].values():
        assert all(port.startswith("127.0.0.1:") for port in service.get("ports", []))
        for volume in service.get("volumes", []):
            assert not volume.startswith(".") or (DEPLOY / volume.split(":")[0]).exists()


def test_the_image_copies_what_exists_and_is_not_root():
    lines = [
        shlex.split(line, comments=True)
        for line in (DEPLOY / "Dockerfile").read_text().replace("\\\n", "").splitlines()
    ]
    assert all(
        (ROOT / path).exists() for line in lines if line[:1] == ["COPY"] for path in line[1:-1]
    )
    assert int([line[1] for line in lines if line[:1] == ["USER"]][-1]) > 0


def variables_of(stateful_set):
    """A value that Kubernetes fills in is the number of the last pod."""
    spec = stateful_set["spec"]
    given = spec["template"]["spec"]["containers"][0]["env"]
    return {each["name"]: each.get("value", spec["replicas"] - 1) for each in given}


@pytest.mark.parametrize(
    ("variables", "processes"),
    [
        (COMPOSE["services"]["ocp-stream"]["environment"], 1),
        (variables_of(KUBERNETES[-1]), 1),
        (variables_of(CLUSTER[-1]), CLUSTER[-1]["spec"]["replicas"]),
    ],
)
def test_every_variable_is_a_flag_and_together_they_make_a_run(variables, processes, monkeypatch):
    parser, commands = build_parser()
    assert set(variables) <= {argument.variable for argument in commands["run"].arguments}
    for name, value in variables.items():
        monkeypatch.setenv(name, str(value))
    args = parser.parse_args(["run"])
    assert not commands["run"].settle(args)
    run = _run._run_from(args, _run._cluster_from(args))
    assert run.cluster.size == processes
    assert run.state and run.metrics == ("0.0.0.0", 9464)
