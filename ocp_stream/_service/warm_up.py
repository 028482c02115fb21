"""Compile kernels before any record is read, by running made-up records through them."""

from collections.abc import Sequence
from typing import Any

from ocp_stream._decoding.decoder import Decoder
from ocp_stream.alarms._fleet import FEWEST_SERIES
from ocp_stream.engine import _segments, _series
from ocp_stream.engine._encoding import FORMAT, STORED_STATE
from ocp_stream.engine._engine import Engine
from ocp_stream.engine._fleet import FleetWatch
from ocp_stream.engine._join import Join
from ocp_stream.engine._partitioners import PARTITIONERS, partition_hashes
from ocp_stream.engine._routing import Routing, joined_keys, split
from ocp_stream.engine._settings import Settings
from ocp_stream.engine._steps import Steps
from ocp_stream.engine._table import reserve
from ocp_stream.methods._method import make_method
from ocp_stream.records._batch import Origin
from ocp_stream.records._fields import Layout

_START, _STEP_SECONDS, _PAIRED_STEPS = 1_700_000_000, 60, 50


def compile_all(method_names: Sequence[str]) -> None:
    """Compile what a run needs for these methods, with any other flags."""
    for name in method_names:
        for has_ids in (False, True):
            method = make_method(name, {})
            settings = Settings.of(method, [0.5], "auto", True, groups=["group"], expire_after=1)
            warm_up(settings, has_ids, is_asked=True)


def warm_up(settings: Settings, has_ids: bool, is_asked: bool = False) -> None:
    """Compile what a run with these settings can need."""
    engine, join, fleet = Engine(settings), Join(settings), FleetWatch(settings)
    decoder = Decoder.of(Layout({"id": "id"} if has_ids else {}, features=settings.known.columns))
    # The engine has one loop for paired records, and another for outcomes that come later.
    paired = [item for step in range(_PAIRED_STEPS) for item in _records(step, y=step, y_pred=0.5)]
    late = [*_records(_PAIRED_STEPS, y_pred=0.5), *_records(_PAIRED_STEPS, y=1.0)]
    for items in (paired, late):
        for _, part in split(join(decoder.from_items(items, Origin({}))), Routing(1)):
            fleet.add(Steps.of(engine.process(part).steps, part.batch.keys), 0.0)
    fleet.judge_all()
    _series.row_of(engine, "0")  # For the summary, after a restated outcome.
    if is_asked:
        _series.describe(_series.alone(engine, "0"), 0)
    reserve(engine.table, rows=len(engine.table.buckets), text=0, pending=0, late=False)  # Grows.
    for partitioner in PARTITIONERS:
        partition_hashes(partitioner, *joined_keys(["key"]))
    engine.sweep()
    engine.shed(0)
    segment = _segments.read(engine.dump(engine.series()), FORMAT, settings, STORED_STATE)
    Engine(settings).load(segment, 1)


def _records(step: int, **values: float) -> list[tuple[str, dict[str, Any]]]:
    """One for each of as many series as the fleet alarm needs."""
    time = _START + step * _STEP_SECONDS
    keys = map(str, range(FEWEST_SERIES))
    return [(key, {"ts": time, "id": f"{key}/{step}", **values}) for key in keys]
