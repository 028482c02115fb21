"""The settings of a properties file, as arguments for kafka-python."""

from collections.abc import Mapping
from typing import Any

import kafka

from ocp_stream._kafka.client import Refused

_RENAMED = {
    "sasl.username": "sasl_plain_username",
    "sasl.password": "sasl_plain_password",
    "ssl.ca.location": "ssl_cafile",
    "ssl.certificate.location": "ssl_certfile",
    "ssl.key.location": "ssl_keyfile",
    "ssl.key.password": "ssl_password",
    "ssl.crl.location": "ssl_crlfile",
    "compression.codec": "compression_type",
    "message.max.bytes": "max_request_size",
}
_DEFAULTS = {**kafka.KafkaConsumer.DEFAULT_CONFIG, **kafka.KafkaProducer.DEFAULT_CONFIG}
# Their defaults are None, which does not show what they take.
_NUMBERS = ("receive_buffer_bytes", "send_buffer_bytes")
_OBJECTS = ("serializer", "ssl_context", "token_provider")


def settings_for(kind: Any, properties: Mapping[str, str]) -> dict[str, Any]:
    """Those that this kind of client has."""
    settings: dict[str, Any] = {}
    for name, value in properties.items():
        setting = _RENAMED.get(name, name.replace(".", "_"))
        if name == "ssl.endpoint.identification.algorithm":
            settings["ssl_check_hostname"] = value != "none"
        elif setting not in _DEFAULTS:
            raise Refused(f"kafka-python has no setting {name}; drop it, or use the other client")
        elif setting in kind.DEFAULT_CONFIG:
            try:
                settings[setting] = _parsed(setting, value)
            except ValueError:
                raise Refused(f"kafka-python cannot use this value of {name}") from None
    return settings


def for_logging_in(properties: Mapping[str, str]) -> dict[str, str]:
    """The part of a file for either client that it takes to reach the brokers."""
    return {
        n: value for n, value in properties.items() if n.startswith(("security", "sasl", "ssl"))
    }


def _parsed(setting: str, value: str) -> Any:
    default = _DEFAULTS[setting]
    if setting.endswith(_OBJECTS) or not isinstance(default, str | int | float | None):
        name = setting.replace("_", ".")
        raise Refused(f"kafka-python cannot take {name} from a file; drop it")
    if setting == "api_version":
        return tuple(map(int, value.split(".")))
    if setting in ("security_protocol", "sasl_mechanism"):
        return value.upper()
    if isinstance(default, bool):
        return bool(["false", "true"].index(value.lower()))
    if isinstance(default, int | float) or setting in _NUMBERS:
        return int(value) if value.removeprefix("-").isdecimal() else float(value)
    return None if (setting, value) == ("compression_type", "none") else value
