"""The little that we ask of a schema registry, through confluent-kafka's client."""

import contextlib
import re
import ssl
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

from confluent_kafka import schema_registry
from confluent_kafka.schema_registry.error import SchemaRegistryError

from ocp_stream._errors import StreamError

_REQUEST_SECONDS = 5.0
_NOT_FOUND = (40401, 40402, 40403)  # A subject, a version or a schema; not a path that is wrong.
_MOST_REFERENCES = 1000
_CONTEXT = re.compile(r":\.[^:]*:")  # As in :.staging:demand-value.


class Unavailable(Exception):
    """The registry cannot answer now, and may later."""


class NotFound(Exception):
    pass


class Schema(NamedTuple):
    kind: str  # AVRO, PROTOBUF or JSON.
    text: str
    #: The text of all that it refers to, by name, each after those that it refers to itself.
    references: dict[str, str]


class Client:
    """`failure` makes an error of what failed and its cause, with no secret in it."""

    def __init__(
        self, url: str, settings: dict[str, str], failure: Callable[[str, object], StreamError]
    ) -> None:
        self.name, self.failure = f"the schema registry at {url}", failure
        config: dict[str, Any] = {**settings, "url": url, "timeout": _REQUEST_SECONDS}
        try:
            self._client: Any = schema_registry.SchemaRegistryClient(config | {"max.retries": 0})
        except (ValueError, TypeError, OSError) as error:
            raise failure(f"cannot use the properties file for {self.name}", error) from None

    def schema(self, schema_id: int, subject: str | None) -> Schema:
        """An id is unique only in its context, which the registry finds by the subject."""
        with self._reporting():
            # Otherwise a Protobuf schema comes as text. Some registries send that anyway.
            found = self._by_id(schema_id, subject, format="serialized")
            references: dict[str, str] = {}
            self._add_references(found, references, set())
        return Schema(found.schema_type or "AVRO", found.schema_str or "", references)

    def register(self, subject: str, avro: str) -> int:
        return self._register(subject, schema_registry.Schema(avro, "AVRO"))

    def register_again(self, schema_id: int, found_under: str | None, subject: str) -> int:
        """Give a schema a further subject. Its id changes if it came from another context."""
        with self._reporting():
            schema = self._by_id(schema_id, found_under)
        return self._register(subject, schema)

    def _register(self, subject: str, schema: Any) -> int:
        # A user who may only read can still use a schema that someone else has registered.
        with contextlib.suppress(NotFound), self._reporting():
            return self._client.lookup_schema(subject, schema).schema_id
        try:
            with self._reporting(f"cannot register the subject {subject} with"):
                return self._client.register_schema(subject, schema)
        except NotFound as error:
            raise self.failure(f"cannot register {subject} with {self.name}", error) from None

    def _by_id(self, schema_id: int, subject: str | None, **query: str) -> Any:
        try:
            # The client's own `get_schema` drops the subject from the answer, and so the context.
            answer = self._client._rest_client.get(
                f"schemas/ids/{schema_id}", query | ({"subject": subject} if subject else {})
            )
        except SchemaRegistryError as error:
            if not subject or error.error_code not in _NOT_FOUND:
                raise
            # A subject may be named after its record. Confluent's server then falls back like this.
            return self._by_id(schema_id, None, **query)
        return _in_context_of(answer.get("subject"), schema_registry.Schema.from_dict(answer))

    def _add_references(self, schema: Any, found: dict[str, str], begun: set[str]) -> None:
        for reference in schema.references or ():
            if reference.name not in begun and len(begun) < _MOST_REFERENCES:
                begun.add(reference.name)
                place = reference.subject, reference.version
                own = self._client.get_version(*place, deleted=True, fmt="serialized")
                subject = reference.subject if _CONTEXT.match(reference.subject) else own.subject
                self._add_references(_in_context_of(subject, own.schema), found, begun)
                found[reference.name] = own.schema.schema_str

    @contextlib.contextmanager
    def _reporting(self, what: str = "cannot use") -> Iterator[None]:
        try:
            yield
        except SchemaRegistryError as error:
            status = error.http_status_code
            if status == 404 and error.error_code in _NOT_FOUND:
                raise NotFound(error.error_message) from None
            if status >= 500 or status in (408, 429):
                raise Unavailable(f"it answers with status {status}") from None
            raise self.failure(f"{what} {self.name}", _refusal(error)) from None
        except Exception as error:  # Which kinds are raised depends on the HTTP library.
            if _is_caused_by(error, ssl.SSLCertVerificationError):
                advice = "schema.registry.ssl.ca.location names the authority to trust"
                raise self.failure(f"{what} {self.name}", f"{error}; {advice}") from None
            raise Unavailable(str(error) or type(error).__name__) from None


def _in_context_of(subject: str | None, schema: Any) -> Any:
    """A reference that names no context is to that of the schema which has it."""
    if not (schema.references and (context := _CONTEXT.match(subject or ""))):
        return schema
    references = [
        schema_registry.SchemaReference(
            own.name, context[0] * (not _CONTEXT.match(own.subject)) + own.subject, own.version
        )
        for own in schema.references
    ]
    return schema_registry.Schema(schema.schema_str, schema.schema_type, references)


def _refusal(error: SchemaRegistryError) -> str:
    status = error.http_status_code
    if status == 401:
        return "authentication failed; set basic.auth.user.info in the file of --kafka-config"
    if status == 404:
        return "it has no such path, so the URL may not be that of its Confluent API"
    return f"status {status}: {str(error.error_message)[:300]}"


def _is_caused_by(error: BaseException | None, kind: type) -> bool:
    while error and not isinstance(error, kind):
        error = error.__cause__ or error.__context__
    return error is not None
