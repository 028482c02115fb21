"""Where a schema registry is, and the part of a properties file that is about it."""

import re
from collections.abc import Mapping

from ocp_stream._errors import StreamError
from ocp_stream._kafka.properties import adopt_truststore

PREFIX = "schema.registry."
MISSING_EXTRA = (
    "--schema-registry needs the registry extra: run pip install '.[registry]' in the ocp-stream "
    "checkout"
)
_UNPREFIXED = ("basic.auth.", "bearer.auth.")
_URL = re.compile(r"https?://[\w.:\[\]-]+(/[^\s?#]*)?")


def check_url(urls: object) -> None:
    if isinstance(urls, str) and "@" in urls:
        raise ValueError(
            "the schema registry's credentials go in a properties file (--kafka-config), not in "
            "its URL"
        )
    if not isinstance(urls, str) or not all(map(_URL.fullmatch, urls.split(","))):
        raise ValueError(
            "the schema registry must be given as http://host:port or https://host:port"
        )


def is_for_registry(name: str) -> bool:
    return name.startswith((PREFIX, *_UNPREFIXED))


def client_settings(properties: Mapping[str, str], path: object) -> dict[str, str]:
    """Under the names that confluent-kafka's client has for them."""
    own = {n.removeprefix(PREFIX): value for n, value in properties.items() if is_for_registry(n)}
    own.pop("url", None)  # The flag names it.
    source = own.pop("basic.auth.credentials.source", "USER_INFO").upper()
    if source == "SASL_INHERIT":
        login = (properties.get(f"sasl.{part}", "") for part in ("username", "password"))
        own["basic.auth.user.info"] = ":".join(login)
    elif source != "USER_INFO":
        raise StreamError(
            f"{path}: basic.auth.credentials.source must be USER_INFO or SASL_INHERIT"
        )
    adopt_truststore(own, path, PREFIX)
    if "ssl.ca.location" in properties and properties["ssl.ca.location"] != "probe":
        own.setdefault("ssl.ca.location", properties["ssl.ca.location"])
    return own
