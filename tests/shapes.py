"""Messages as other tools write them, made from the same few plain records."""

import base64
import json
from datetime import UTC, datetime, timedelta

import numpy as np

START = datetime(2025, 5, 6, tzinfo=UTC)
CONNECT = "org.apache.kafka.connect.data."


def hour(count):
    return (START + timedelta(hours=count)).strftime("%Y-%m-%dT%H:%M:%SZ")


def millis(ts):
    return int(datetime.fromisoformat(ts).timestamp() * 1000)


def plain(steps=4, keys=("oven", "kiln")):
    """Series that are 50 times apart in size."""
    rng = np.random.default_rng(3)
    return [
        {"key": key, "ts": hour(step)}
        | {name: round(12 * 50**size * rng.uniform(0.9, 1.1), 2) for name in ("y", "y_pred")}
        for step in range(steps)
        for size, key in enumerate(keys)
    ]


def without(record, *names):
    return {name: value for name, value in record.items() if name not in names}


def apart(records):
    return [own for record in records for own in (without(record, "y"), without(record, "y_pred"))]


def unscaled(number, scale=2):
    whole = round(number * 10**scale)
    return base64.b64encode(whole.to_bytes(whole.bit_length() // 8 + 1, signed=True)).decode()


def envelope(payload, **types):
    fields = [{"field": name, "type": "string"} | types.get(name, {}) for name in payload]
    return {"schema": {"type": "struct", "fields": fields}, "payload": payload}


def telegraf(record):
    return {
        "fields": {"watts": record["y"], "watts_predicted": record["y_pred"]},
        "name": "power",
        "tags": {"site": record["key"], "phase": "L1"},
        "timestamp": millis(record["ts"]) // 1000,
    }


def change_events(records):
    """Debezium's: each row is inserted with its forecast and updated with its outcome."""
    for record in records:
        row = {
            "plant": record["key"],
            "due": record["ts"],
            "expected": record["y_pred"],
            "tons": None,
        }
        about = {"source": {"connector": "mysql", "ts_ms": millis(record["ts"])}, "ts_ms": 1}
        key = json.dumps({"plant": row["plant"], "due": row["due"]})
        yield key, {"before": None, "after": row, "op": "c"} | about
        yield key, {"before": row, "after": row | {"tons": record["y"]}, "op": "u"} | about
    yield key, {"before": row, "after": None, "op": "d"} | about


def requests(same_time=False):
    """Two to a second, whose feedback comes later and in another order."""
    asked = [
        {
            "key": "wait",
            "request_id": f"q{i}",
            "ts": f"2025-05-06T09:00:0{i // 2}Z",
            "y_pred": 10.0 * i + 5,
        }
        for i in range(4)
    ]
    answered = [
        without(asked[i], "y_pred")
        | {"y": 10.0 * i + 6}
        | ({} if same_time else {"ts": f"2025-05-06T09:{10 + n}:00Z"})
        for n, i in enumerate((3, 0, 2, 1))
    ]
    return asked + answered


def tensors():
    for own in requests():
        common = {"model_name": "wait", "id": own["request_id"]}
        output = {"name": "s", "datatype": "FP32", "shape": [1], "data": [own.get("y_pred")]}
        yield common | ({"y": own["y"]} if "y" in own else {"outputs": [output]})


def numbers(records):
    return [(r["seq"], r["y_pred"], r["lower"], r["upper"], r["y"]) for r in records]
