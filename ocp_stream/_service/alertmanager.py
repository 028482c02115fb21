"""Pages as alerts in Prometheus' Alertmanager.

It keeps alerts only in memory, and resolves one that is not renewed. So a thread sends all open
pages again and again, and a cleared one until it has been accepted.
"""

import base64
import contextlib
import hashlib
import http.client
import json
import logging
import threading
import time
import urllib.parse
from collections.abc import Iterable
from datetime import UTC, datetime
from typing import Any

import msgspec
from msgspec.structs import replace

from ocp_stream.engine._encoding import Encoded, encode_snapshot
from ocp_stream.records._outputs import AlarmRecord, Records

_log = logging.getLogger("ocp_stream")
_RENEW_SECONDS, _RETRY_SECONDS, _TIMEOUT_SECONDS = 10, 1, 5
_LEASE_SECONDS = 900  # An open page outlasts a restart that takes this long.
# Alertmanager tells nobody of an alert that ends within its `group_wait`, by default 30 s.
_MISSED_SECONDS = 60
_SKEW_SECONDS = 5  # An end in Alertmanager's future would not resolve an alert.


def is_web_address(target: str) -> bool:
    return target.lower().startswith(("http://", "https://"))


class Alertmanager:
    """Its address, which prints without the login and the path."""

    def __init__(self, url: str) -> None:
        try:
            parts = urllib.parse.urlsplit(url)
            self._host, self._port = parts.hostname or "", parts.port
            self._host.encode("idna")
            if not self._host or parts.query or parts.fragment or "@" in parts.path or " " in url:
                raise ValueError
        except ValueError:
            raise ValueError(
                "--pages needs an Alertmanager as http[s]://[USER:PASSWORD@]HOST:PORT[/PREFIX], "
                "with any / ? # or space in the password percent-encoded"
            ) from None
        login, _, place = parts.netloc.rpartition("@")
        self._is_secure, self._name = parts.scheme == "https", f"{parts.scheme}://{place}"
        prefix = parts.path.rstrip("/").removesuffix("/api/v2/alerts")
        self._path = urllib.parse.quote(f"{prefix}/api/v2/alerts", safe="/%")
        self._headers = {"Content-Type": "application/json"}
        if login:
            encoded = base64.b64encode(urllib.parse.unquote_to_bytes(login)).decode()
            self._headers["Authorization"] = f"Basic {encoded}"

    def __str__(self) -> str:
        return f"the Alertmanager at {self._name}"

    def post(self, alerts: list[dict[str, Any]]) -> str | None:
        """Why they were not accepted, if so. No redirect is followed: it would get the login."""
        kind = http.client.HTTPSConnection if self._is_secure else http.client.HTTPConnection
        try:
            link = kind(self._host, self._port or kind.default_port, timeout=_TIMEOUT_SECONDS)
            with contextlib.closing(link):
                link.request("POST", self._path, json.dumps(alerts), self._headers)
                status = link.getresponse().status
        except (OSError, http.client.HTTPException) as error:
            return getattr(error, "strerror", None) or type(error).__name__
        return None if 200 <= status < 300 else f"HTTP status {status}"


class _Alert(msgspec.Struct, frozen=True):
    labels: dict[str, str]
    annotations: dict[str, str]
    raised_at: float
    cleared_at: float | None = None
    has_fired: bool = False

    @property
    def name(self) -> frozenset[tuple[str, str]]:
        return frozenset(self.labels.items())

    def as_posted(self, now: float) -> dict[str, Any]:
        if self.cleared_at is None:
            end = now + _LEASE_SECONDS
        elif self.has_fired:
            end = min(self.cleared_at, now - _SKEW_SECONDS)
        else:
            end = now + _MISSED_SECONDS
        times = {"startsAt": min(self.raised_at, end), "endsAt": end}
        return {"labels": self.labels, "annotations": self.annotations} | {
            name: datetime.fromtimestamp(seconds, UTC).isoformat(timespec="milliseconds")
            for name, seconds in times.items()
        }


class _Stored(msgspec.Struct):
    instance: str
    alerts: list[_Alert] = []


def instance_of(places: Iterable[object]) -> str:
    """A label for the service that uses these places, which gives none of them away."""
    return hashlib.sha256(" ".join(sorted(map(ascii, places))).encode()).hexdigest()[:12]


class Alerts:
    """The sink of pages. Writing to it never waits for the network.

    The `open_pages` overrule what it has `stored`, since runs between may have had other outputs.
    The stored `instance` stays, so that a job can resolve its page although its files have changed.
    """

    def __init__(
        self,
        target: Alertmanager,
        service: str,
        instance: str,
        stored: Any,
        open_pages: Iterable[AlarmRecord],
    ) -> None:
        before = msgspec.convert(stored, _Stored) if stored else _Stored(instance)
        self.target, self._sender = target, {"service": service, "instance": before.instance}
        self._lock, self._has_news = threading.Lock(), threading.Event()
        self._thread = threading.Thread(target=self._keep_sending, name="pages", daemon=True)
        self._is_over = False
        #: Why the last attempt failed.
        self.trouble: str | None = None
        self._alerts = {own.name: own for own in before.alerts}
        opened = [self._alert_of(msgspec.structs.asdict(page)) for page in open_pages]
        for name in self._alerts.keys() - {alert.name for alert in opened}:
            self._clear(name)
        for alert in opened:
            self._raise(alert)

    @property
    def unsent(self) -> int:
        """How many pages were raised or cleared without Alertmanager having heard of it."""
        return sum(own.cleared_at is not None or not own.has_fired for own in self._listed())

    def start(self) -> None:
        self._thread.start()

    def write_batch(self, values: list[Any]) -> None:
        """Anything but records only brings about a snapshot."""
        for page in (page for value in values if isinstance(value, Records) for page in value):
            with self._lock:
                alert = self._alert_of(page)
                self._raise(alert) if page["state"] == "raised" else self._clear(alert.name)
            self._has_news.set()

    def stored(self) -> Any:
        return msgspec.to_builtins(_Stored(self._sender["instance"], self._listed()))

    def snapshot(self) -> Encoded:
        return encode_snapshot(self.stored())

    def close(self) -> None:
        """Its owner calls `finish`."""

    def finish(self) -> None:
        """Stop, after one more attempt."""
        self._is_over = True
        self._has_news.set()
        self._thread.join(3 * _TIMEOUT_SECONDS)

    def _alert_of(self, page: dict[str, Any]) -> _Alert:
        def texts(*names: str) -> dict[str, str]:
            return {name: str(page[name]) for name in names if page[name] not in (None, "")}

        labels = {"alertname": "OcpStreamPage", "severity": "page", **self._sender}
        return _Alert(
            labels | texts("scope", "key", "kind", "horizon"),
            {"summary": page["message"], **texts("ts", "since", "severity")},
            time.time(),
        )

    def _raise(self, alert: _Alert) -> None:
        known = self._alerts.get(alert.name)
        if not known or known.cleared_at is not None:
            self._alerts[alert.name] = alert

    def _clear(self, name: frozenset[tuple[str, str]]) -> None:
        if (known := self._alerts.get(name)) and known.cleared_at is None:
            self._alerts[name] = replace(known, cleared_at=time.time())

    def _listed(self) -> list[_Alert]:
        with self._lock:
            return list(self._alerts.values())

    def _keep_sending(self) -> None:
        while True:
            self._has_news.clear()
            is_last = self._is_over
            self._send()
            if is_last:
                return
            self._has_news.wait(_RETRY_SECONDS if self.trouble else _RENEW_SECONDS)

    def _send(self) -> None:
        """Even nothing is sent, so that a wrong address shows before the first page."""
        alerts, now, before = self._listed(), time.time(), self.trouble
        self.trouble = trouble = self.target.post([alert.as_posted(now) for alert in alerts])
        if trouble:
            if not before:
                _log.warning("%s takes no pages (%s); they wait for it", self.target, trouble)
            return
        if before:
            _log.info("%s takes pages again", self.target)
        with self._lock:
            for sent in alerts:
                current = self._alerts[sent.name]
                if sent.cleared_at is None:
                    self._alerts[sent.name] = replace(current, has_fired=True)
                elif current is sent:
                    del self._alerts[sent.name]
