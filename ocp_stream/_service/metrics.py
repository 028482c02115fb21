"""Prometheus metrics and health checks. No label ever holds a series' key."""

import contextlib
import socket
import threading
import time
from collections.abc import Callable, Iterable, Iterator
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from typing import Any

from prometheus_client import CollectorRegistry, ProcessCollector, generate_latest
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily

from ocp_stream._diagnosis.causes import CAUSES
from ocp_stream._errors import StreamError
from ocp_stream._service.parts import Pulse
from ocp_stream._service.summary import SCOPES, Summary

_STALLED_SECONDS = 60
_COUNTERS = {
    "records": "Input records read.",
    "rejected": "Input records rejected.",
    "intervals": "Interval records published.",
    "duplicates": "Duplicate forecasts and outcomes dropped.",
    "out_of_order": "Records that went back in time.",
    "expired_forecasts": "Forecasts that got no outcome.",
    "expired_outcomes": "Outcomes that matched no forecast.",
}
_BY_ALPHA = {
    "outcomes": "Outcomes judged.",
    "covered": "Outcomes inside their interval.",
    "bounded": "Outcomes whose interval had a finite width.",
    "width": "The sum of those widths.",
}


class Service:
    """What one process can say about a run. Only process 0 gets the pulse, and so the figures.

    `preparing` says what the process is doing until it is ready for records.
    """

    def __init__(
        self,
        summary: Summary,
        pulse: Pulse | None,
        stored: bool,
        preparing: Callable[[], str | None] = lambda: None,
    ) -> None:
        self._summary, self.pulse, self._stored = summary, pulse, stored
        self._preparing = preparing

    def stall(self) -> str | None:
        """The one trouble that a restart may end."""
        polled_at = self.pulse and self.pulse.polled_at
        if polled_at and time.monotonic() - polled_at > _STALLED_SECONDS:
            return f"the dataflow has not moved for {_STALLED_SECONDS} s"
        return None

    def trouble(self) -> str | None:
        if trouble := self._preparing() or self.stall():
            return trouble
        return self.pulse.source.condition().trouble if self.pulse else None

    def collect(self) -> Iterator[Any]:
        summary, pulse, text = self._summary, self.pulse, "1 if the health check passes."
        yield GaugeMetricFamily("ocp_stream_healthy", text, int(self.trouble() is None))
        if pulse is None:
            return
        totals, alphas = summary.totals, summary.alphas
        values: list[tuple[float, float]]
        for name, text in _COUNTERS.items():
            yield CounterMetricFamily(f"ocp_stream_{name}", text, totals[name])
        text = "Records that one process read for a series of another."
        yield CounterMetricFamily("ocp_stream_forwarded", text, summary.count_forwarded())
        for name, text in _BY_ALPHA.items():
            values = [(alpha, totals[name, alpha]) for alpha in alphas]
            yield _labelled(CounterMetricFamily, name, text, "alpha", values)
        for name, text, top, bottom in (
            ("coverage", "Coverage since the start.", "covered", "outcomes"),
            ("mean_width", "Mean width since the start.", "width", "bounded"),
        ):
            values = [(a, totals[top, a] / totals[bottom, a]) for a in alphas if totals[bottom, a]]
            yield _labelled(GaugeMetricFamily, name, text, "alpha", values)
        targets = [(alpha, 1 - alpha) for alpha in alphas]
        yield _labelled(GaugeMetricFamily, "target_coverage", "1 - alpha.", "alpha", targets)
        raised = [(kind, totals["alarms", kind]) for kind in summary.alarm_kinds]
        yield _labelled(CounterMetricFamily, "alarms_raised", "Alarms raised.", "kind", raised)
        still_open = [(kind, summary.gauge(kind)) for kind in summary.alarm_kinds]
        yield _labelled(GaugeMetricFamily, "open_alarms", "Alarms not cleared.", "kind", still_open)
        paged = [(scope, totals["pages", scope]) for scope in SCOPES]
        yield _labelled(CounterMetricFamily, "pages_raised", "Pages raised.", "scope", paged)
        lags = pulse.source.condition().lags.items()
        yield _labelled(GaugeMetricFamily, "consumer_lag", "Records not read yet.", "topic", lags)
        stuck = [(cause, int(cause == summary.watch.cause)) for cause in CAUSES]
        text = "1 while the records get nowhere."
        yield _labelled(GaugeMetricFamily, "no_progress", text, "cause", stuck)
        gauges = {
            "series": ("Series in state.", summary.gauge("series")),
            "pending_forecasts": ("Forecasts that wait for an outcome.", summary.gauge("pending")),
            "pending_outcomes": ("Outcomes that wait for a forecast.", summary.gauge("waiting")),
            "open_pages": ("Pages not cleared.", summary.gauge("open_pages")),
            "unsent_pages": ("Pages that wait for Alertmanager.", summary.count_unsent()),
        }
        if self._stored:
            age: Any = time.monotonic() - pulse.stored_at
            gauges["snapshot_age_seconds"] = "Time since the last snapshot was stored.", age
        for name, (text, value) in gauges.items():
            yield GaugeMetricFamily(f"ocp_stream_{name}", text, value)


def _labelled(kind: Any, name: str, text: str, label: str, values: Iterable[Any]) -> Any:
    family = kind(f"ocp_stream_{name}", text, labels=[label])
    for item, value in values:
        family.add_metric([str(item)], value)
    return family


@contextlib.contextmanager
def serving(service: Service, host: str, port: int) -> Iterator[None]:
    registry = CollectorRegistry()
    registry.register(service)
    ProcessCollector(registry=registry)
    checks = {"/healthz": service.trouble, "/livez": service.stall}

    class Handler(BaseHTTPRequestHandler):
        timeout = 10

        def do_GET(self) -> None:
            path = self.path.partition("?")[0]
            status, body = 404, b"try /metrics, /healthz or /livez\n"
            if path == "/metrics":
                status, body = 200, generate_latest(registry)
            elif path in checks:
                trouble = checks[path]()
                status, body = 503 if trouble else 200, f"{trouble or 'ok'}\n".encode()
            self.send_response(status)
            self.send_header("Content-Type", "text/plain; version=0.0.4; charset=utf-8")
            self.end_headers()
            self.wfile.write(body)

        def log_message(self, *_: Any) -> None:
            """Scrapes are not news."""

    class Server(ThreadingHTTPServer):
        address_family = socket.AF_INET6 if ":" in host else socket.AF_INET

        def handle_error(self, *_: Any) -> None:
            """A client that hangs up is not news either."""

    try:
        server = Server((host, port), Handler)
    except OSError as error:
        raise StreamError(f"cannot serve metrics on {host}:{port}: {error.strerror}") from None
    threading.Thread(target=server.serve_forever, name="metrics", daemon=True).start()
    try:
        yield
    finally:
        server.shutdown()
        server.server_close()
