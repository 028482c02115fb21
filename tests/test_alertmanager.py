"""Pages that go to a real Alertmanager."""

import contextlib
import json
import subprocess
from pathlib import Path
from unittest.mock import ANY

import pytest

from deploy.local_kafka import free_port
from ocp_stream._service.alertmanager import Alertmanager, Alerts
from ocp_stream.records._outputs import AlarmRecord
from tests.helpers import eventually, finished, jsonl, line_count, started
from tests.test_deploy import DEPLOY, get, samples, tool
from tests.test_pages import spiky

RECORDS = spiky({(3, 60): 1e6}, keys=20, steps=100)
UNTIL_SPIKE, CALM = RECORDS[: 61 * 20], RECORDS[61 * 20 :]
# The bcrypt hash is of "s3cret/word".
LOGIN = "basic_auth_users: {me: '$2b$04$yfOKaEA6NKLGx.HtJB86me23d.VRlW1g3rFuikdy6X//FOdYA/Rfa'}"


@contextlib.contextmanager
def alertmanager(port, *flags):
    """Gives a function that lists the alerts that are firing."""
    command = [tool("prometheus-alertmanager"), f"--config.file={DEPLOY / 'alertmanager.yml'}"]
    command += ["--storage.path=alerts", "--cluster.listen-address="]
    command += [f"--web.listen-address=127.0.0.1:{port}", *flags]
    with subprocess.Popen(command, stderr=subprocess.PIPE, text=True) as server:
        try:
            assert any("Listening on" in line for line in server.stderr)
            yield lambda: json.loads(get(port, "/api/v2/alerts"))
        finally:
            server.kill()


def send(process, records):
    print(*map(json.dumps, records), sep="\n", file=process.stdin, flush=True)


def test_a_page_waits_out_an_outage_and_a_crash_and_is_resolved_when_cleared(driver, cli):
    port, metrics = free_port(), free_port()
    run = ["run", "-", "--state", "state", "--intervals", "out", "--snapshot-every", "0.05s"]
    run += ["--pages", f"http://127.0.0.1:{port}", "--metrics-port", metrics]
    with started(*run, stdin=subprocess.PIPE) as process:
        send(process, UNTIL_SPIKE)
        eventually(lambda: samples(metrics).get(("ocp_stream_unsent_pages",)) == 1)
        eventually(lambda: json.loads(cli("state", "state").out)["open_pages"] == 1)
        assert line_count("out") == len(UNTIL_SPIKE)
    with started(*run, stdin=subprocess.PIPE) as process:
        send(process, CALM[:20])
        eventually(lambda: line_count("out") == len(UNTIL_SPIKE) + 20)
        with alertmanager(port) as firing:
            (alert,) = eventually(firing)
            assert alert["labels"] == {
                **{"alertname": "OcpStreamPage", "service": "ocp-stream", "severity": "page"},
                **{"scope": "series", "key": "k3", "kind": "jump", "instance": ANY},
            }
            assert "error" in alert["annotations"]["summary"]
            send(process, CALM[20:])
            eventually(lambda: not firing(), 30)
            process.terminate()
            assert "takes no pages (Connection refused)" in finished(process).err


def test_an_open_page_is_renewed_for_an_alertmanager_that_has_forgotten_it(monkeypatch):
    monkeypatch.setattr("ocp_stream._service.alertmanager._RENEW_SECONDS", 0.05)
    page = AlarmRecord("", 1, 1, "fleet_bias", "raised", 0.05, None, 1, 1, 1, 1, "x", "fleet", 9)
    port = free_port()
    alerts = Alerts(Alertmanager(f"http://127.0.0.1:{port}/"), "own", "1", None, [page])
    with alertmanager(port) as firing:
        alerts.start()
        (first,) = eventually(firing)
        eventually(lambda: firing()[0]["endsAt"] > first["endsAt"], 10)
    with alertmanager(port) as firing:
        assert eventually(firing, 10)[0]["startsAt"] == first["startsAt"]
        alerts.finish()


@pytest.mark.parametrize("processes", [1, 2])
def test_jobs_resolve_an_earlier_jobs_page_and_deliver_one_that_was_missed(cli, processes):
    port = free_port()

    def job(name, records, state):
        flags = ["--state", state, "--pages", f"http://127.0.0.1:{port}", "--processes", processes]
        return cli("run", jsonl(name, records), *flags)

    missed = job("whole", RECORDS, "missed")
    assert "has missed 1 of the pages (Connection refused)" in missed.refusal()
    assert missed.out.count("\n") == len(RECORDS)
    later = [RECORDS[-1] | {"key": "another"}]
    with alertmanager(port) as firing:
        assert job("first", UNTIL_SPIKE, "state").status == 0 and len(firing()) == 1
        assert job("second", CALM, "state").status == 0 and not firing()
        assert job("third", later, "state").status == 0 and not firing()
        # It was cleared long ago, and still has to be seen.
        assert job("later", later, "missed").status == 0 and len(firing()) == 1


def test_services_of_one_group_keep_their_pages_apart(cli):
    port = free_port()

    def job(name, records, *flags):
        run = ["run", jsonl(name, records), "--pages", f"http://127.0.0.1:{port}", *flags]
        assert cli(*run).status == 0
        return {alert["labels"]["instance"] for alert in firing()}

    with alertmanager(port) as firing:
        first = job("north", UNTIL_SPIKE)
        assert len(first) == 1 and job("north", UNTIL_SPIKE) == first
        assert job("south-1", UNTIL_SPIKE, "--state", "south") > first
        Path("south").rename("moved")
        assert job("south-2", CALM, "--state", "moved") == first


def test_a_login_is_used_and_is_neither_logged_nor_stored(cli):
    port, source = free_port(), jsonl("in.jsonl", UNTIL_SPIKE)
    Path("web.yml").write_text(LOGIN)
    right, wrong = (f"http://me:s3cret{end}@127.0.0.1:{port}" for end in ("%2Fword", ""))
    run = ["run", source, "--state", "state", "--log-level", "debug"]
    with alertmanager(port, "--web.config.file=web.yml"):
        outcomes = [
            cli(*run, "--pages", wrong),
            cli(*run, "--pages", wrong, "--pages", right),
            cli(*run, "--pages", right.replace("%2F", "/")),
            cli(*run, "--pages", f"http://127.0.0.1:{port}?token=s3cret"),
            cli(*run, "--alarms", right),
        ]
    assert [outcome.status for outcome in outcomes] == [1, 0, 2, 2, 2]
    assert "HTTP status 401" in outcomes[0].refusal()
    assert not any("s3cret" in outcome.err for outcome in outcomes)
    assert not any(b"s3cret" in path.read_bytes() for path in Path("state").iterdir())
