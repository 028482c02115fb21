"""A client properties file, in librdkafka's spelling or in Java's."""

import logging
import os
import re
from pathlib import Path

from ocp_stream._errors import StreamError

_log = logging.getLogger("ocp_stream")
_DELIVERY = "delivery depends on it"
# What a file cannot change: the values that say what holds anyway, and why any other is set aside.
_FIXED: dict[str, tuple[tuple[str, ...], str]] = {
    "enable.idempotence": (("true",), _DELIVERY),
    "acks": (("all", "-1"), _DELIVERY),
    "request.required.acks": (("all", "-1"), _DELIVERY),
    "delivery.report.only.error": (("true",), _DELIVERY),
    "isolation.level": (("read_committed",), _DELIVERY),
    "enable.partition.eof": (("true",), _DELIVERY),
    "enable.auto.commit": (("false",), _DELIVERY),
    "enable.auto.offset.store": (("false",), _DELIVERY),
    "auto.offset.reset": (("earliest", "error", "none"), "--start says where a new run begins"),
    "max.poll.records": ((), "batches are sized by the run"),
    "message.timeout.ms": ((), "--kafka-timeout sets it"),
    "delivery.timeout.ms": ((), "--kafka-timeout sets it"),
}
_JAAS_TOKEN = re.compile(
    r"""\s+ | //.* | /\*(?s:.*?)\*/
    | (?P<quote>["']) (?P<quoted>(?:\\.|(?!(?P=quote))[^\\\n])*) (?P=quote)
    | (?P<sign>[=;])
    | (?P<word>(?:(?!//|/\*)[^\s=;"'])+)
    | (?P<stray>.)""",
    re.VERBOSE,
)
_CONTROLS = dict(zip("abfnrtv", "\a\b\f\n\r\t\v", strict=True))


def read_properties(path: str | os.PathLike[str], group: str, client: str) -> dict[str, str]:
    """The settings to pass on, under librdkafka's names. No message quotes a value."""
    try:
        text = Path(path).read_text("utf-8-sig", errors="replace")
    except OSError as error:
        raise StreamError(f"cannot read {path}: {error.strerror}") from None
    properties = _from_java(_parse(text, path), path)
    for name in ("bootstrap.servers", "metadata.broker.list"):
        properties.pop(name, None)  # Each URL names its own.
    fixed = _FIXED | {"group.id": ((group,), "--group sets it")}
    if client == "confluent":  # For kafka-python, a partitioner is a Python object.
        fixed["partitioner"] = ("murmur2_random",), "outputs are always partitioned as by Java"
    for name, (alike, reason) in fixed.items():
        # kafka-python's own spelling has underscores.
        for spelt in [given for given in properties if given.replace("_", ".") == name]:
            value = properties.pop(spelt)
            if value not in alike and value.lower() not in alike:
                _warn_of_no_effect(path, spelt, reason)
    return properties


def _warn_of_no_effect(path: object, name: str, reason: str) -> None:
    _log.warning("%s: %s has no effect, since %s", path, name, reason)


def _parse(text: str, path: object) -> dict[str, str]:
    properties, joined = {}, ""
    for number, line in enumerate([*text.split("\n"), ""], 1):
        line, joined = joined + line.strip(), ""
        if not line or line.startswith(("#", "!")):
            continue
        if (len(line) - len(line.rstrip("\\"))) % 2:
            joined = line[:-1]
        elif match := re.fullmatch(r"([a-z][\w]*(?:\.\w+)*)\s*[=:]\s*(.*)", line):
            properties[match[1]] = match[2]
        else:
            raise StreamError(f"{path}, line {number}: expected name=value")
    return properties


def _from_java(properties: dict[str, str], path: object) -> dict[str, str]:
    if "sasl.mechanisms" in properties:
        properties["sasl.mechanism"] = properties.pop("sasl.mechanisms")
    _require_source_of_tokens(properties, path)
    if login := properties.pop("sasl.jaas.config", ""):
        # Only this value is unescaped: in librdkafka's spelling, a backslash stands for itself.
        for name, value in _jaas_options(_unescaped_property(login), path).items():
            if name in ("username", "password"):
                properties[f"sasl.{name}"] = value
            else:
                reason = "only its username and password are used"
                _warn_of_no_effect(path, "an option of sasl.jaas.config", reason)
    adopt_truststore(properties, path)
    if properties.get("ssl.endpoint.identification.algorithm") == "":
        properties["ssl.endpoint.identification.algorithm"] = "none"
    return properties


def _require_source_of_tokens(properties: dict[str, str], path: object) -> None:
    """Java gets its tokens through classes, and a client without them only fails to connect."""
    mechanism, login = (properties.get(f"sasl.{name}", "") for name in ("mechanism", "jaas.config"))
    has_source = properties.get("sasl.oauthbearer.method", "").lower() == "oidc" or (
        "enable.sasl.oauthbearer.unsecure.jwt" in properties
    )
    if (mechanism.upper() == "OAUTHBEARER" or "OAuthBearerLoginModule" in login) and not has_source:
        raise StreamError(
            f"{path}: Java's way to log in with OAUTHBEARER cannot be used. In place of "
            "sasl.jaas.config and the handler's class, give librdkafka's "
            "sasl.oauthbearer.method=oidc, with sasl.oauthbearer.client.id, "
            "sasl.oauthbearer.client.secret and sasl.oauthbearer.token.endpoint.url"
        )


def adopt_truststore(properties: dict[str, str], path: object, prefix: str = "") -> None:
    """Java's name for the authorities to trust. `prefix` is what the file has in front of it."""
    is_pem = properties.pop("ssl.truststore.type", "").upper() == "PEM"
    if "ssl.truststore.location" in properties:
        if not is_pem:
            raise StreamError(
                f"{path}: Java key stores cannot be read; give {prefix}ssl.ca.location a PEM file"
            )
        properties["ssl.ca.location"] = properties.pop("ssl.truststore.location")


def _jaas_options(login: str, path: object) -> dict[str, str]:
    """Of `Module required name=value name="value";`."""
    tokens = [token for token in _JAAS_TOKEN.finditer(login) if token.lastgroup]
    shape = "".join(token["sign"] or ("?" if token["stray"] else "w") for token in tokens)
    if not re.fullmatch(r"w{0,2}(w=w)*;?", shape):
        raise StreamError(
            f"{path}: sasl.jaas.config is not of the form "
            'Module required username="..." password="...";'
        )
    words = [t["word"] or _unescaped_string(t["quoted"] or "") for t in tokens]
    return {words[i - 1]: words[i + 1] for i, kind in enumerate(shape) if kind == "="}


def _unescaped_property(text: str) -> str:
    """As `java.util.Properties` reads a value."""

    def character(escape: re.Match[str]) -> str:
        if escape[1]:
            return chr(int(escape[1], 16))
        return _CONTROLS[escape[2]] if escape[2] in "fnrt" else escape[2]

    units = re.sub(r"\\(?:u([0-9a-fA-F]{4})|(.))", character, text)
    return units.encode("utf-16", "surrogatepass").decode("utf-16", "replace")


def _unescaped_string(text: str) -> str:
    """As `java.io.StreamTokenizer` reads what is between quotes."""

    def character(escape: re.Match[str]) -> str:
        return chr(int(escape[1], 8)) if escape[1] else _CONTROLS.get(escape[2], escape[2])

    return re.sub(r"\\(?:([0-3][0-7]{2}|[0-7]{1,2})|(.))", character, text)
