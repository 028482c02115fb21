"""Telegraf's JSON as plain metrics: a record for each number among a message's fields."""

from typing import Any

from ocp_stream.records._fields import Layout

_SEVERAL = (
    "the metric has several fields, which would share one series. Add --key-col field, pick one "
    "with --y-col, or leave out --key-col"
)


def reads_metrics(layout: Layout) -> bool:
    """Whether values are forecast by us, and no flag says where they are."""
    return layout._forecasts and {"y", "y_pred", "residual"}.isdisjoint(layout.columns)


def records_of_metrics(message: dict[str, Any], layout: Layout) -> list[Any]:
    """Of one metric or of a batch of them. Any other message stays as it is."""
    metrics = message.get("metrics")
    if not (type(metrics) is list and metrics and all(map(_is_metric, metrics))):
        metrics = [message]
    if not _is_metric(metrics[0]):
        return metrics
    return [record for metric in metrics for record in _records_of(metric, layout.names("key"))]


def _is_metric(message: Any) -> bool:
    return (
        type(message) is dict
        and type(message.get("name")) is str
        and type(message.get("fields")) is type(message.get("tags", {})) is dict
    )


def _records_of(metric: dict[str, Any], key_columns: list[str]) -> list[dict[str, Any]]:
    """A series is called `NAME/TAG=VALUE,.../FIELD`."""
    numbers = {name: y for name, y in metric["fields"].items() if type(y) in (int, float)}
    if len(numbers) > 1 and key_columns and {"field", "key"}.isdisjoint(key_columns):
        raise ValueError(_SEVERAL)
    tags = ",".join(f"{name}={value}" for name, value in sorted(metric.get("tags", {}).items()))
    start = f"{metric['name']}/{tags}/" if tags else f"{metric['name']}/"
    shared = {name: value for name, value in metric.items() if name != "fields"}
    return [shared | {"key": start + name, "field": name, "y": y} for name, y in numbers.items()]
