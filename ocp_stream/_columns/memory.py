"""What stored state remembers of the columns that it was fed, and the keys that follow from it."""

import contextlib
from collections.abc import Iterator
from typing import Any

from ocp_stream._columns import names
from ocp_stream._columns.choice import Choice, Forecast
from ocp_stream._columns.names import Match

COLUMNS = "columns"


class Memory:
    """A view of the `columns` entry of the stored positions, which it keeps up to date."""

    def __init__(self, positions: dict[str, Any] | None = None, is_kept: bool = True) -> None:
        """`is_kept` is false for a run that stores nothing, as is one without positions."""
        self.is_kept = is_kept and positions is not None
        self._stored: dict[str, Any] = ({} if positions is None else positions).setdefault(
            COLUMNS,
            {
                "key": None,  # A key column that is read only in some kinds of file.
                "model": None,  # The forecast column of the series whose keys have no suffix.
                "suffixes": [],  # The forecast columns whose series are called KEY/COLUMN.
                "endings": [],  # Of migrated series, which a column of that name continues.
                "awaiting": [],  # Those of them that have had forecasts without outcomes.
                "bounded": [],  # The models whose quantiles, if they have any, are their bounds.
                "topics": {},  # For each topic, the fields that were found by a usual name.
                "time_readings": {},
                "paired_topics": [],
            },
        )
        # State from before these entries has read times without a zone as UTC.
        is_old = bool(self._stored["time_readings"])
        added = {"zone": "" if is_old else None, "has_met": is_old}
        self._stored.update({"sides": {}, "origins": {}} | added | self._stored)

    @contextlib.contextmanager
    def choosing(self) -> Iterator[None]:
        """Where others read the same topics, this takes turns with them."""
        yield

    @property
    def models(self) -> list[str]:
        stored = self._stored
        return [*filter(None, [stored["model"]]), *stored["suffixes"], *stored["endings"]]

    @property
    def bounded(self) -> list[str]:
        return self._stored["bounded"]

    @property
    def topics(self) -> dict[str, dict[str, list[str]]]:
        return self._stored["topics"]

    @property
    def time_readings(self) -> dict[str, list[tuple[str, float]]]:
        return self._stored["time_readings"]

    @property
    def zone(self) -> str | None:
        """That in which times without one were read: "" by default, and None if there were none."""
        return self._stored["zone"]

    @zone.setter
    def zone(self, name: str) -> None:
        self._stored["zone"] = name

    @property
    def has_met(self) -> bool:
        """Whether forecasts have met outcomes of their own size."""
        return self._stored["has_met"]

    @has_met.setter
    def has_met(self, has_met: bool) -> None:
        self._stored["has_met"] = has_met

    @property
    def sides(self) -> dict[str, list[Any]]:
        """The newest summary of forecasts, of outcomes, and of both together."""
        return self._stored["sides"]

    @property
    def origins(self) -> dict[str, Any]:
        """By field and column, how a cutoff or a horizon is read that is not taken as it stands."""
        return self._stored["origins"]

    @property
    def paired_topics(self) -> list[str]:
        """Those in Protobuf that have had an outcome other than 0 beside its forecast."""
        return self._stored["paired_topics"]

    def share_key(self, name: str) -> None:
        self._stored["key"] = name

    def adopt_key(self, choice: Choice) -> None:
        if "key" not in choice:
            choice.take("key", [c for c in choice.spare if c.name == self._stored["key"]])

    def name_forecasts(self, choice: Choice, several: bool) -> None:
        """Give each model the keys that it had before, and refuse to mix two in one series."""
        stored = self._stored
        for forecast in choice.forecasts:
            assert forecast.column
            name = forecast.column.name if forecast.horizon is None else "yhat"
            known = name in (*stored["suffixes"], *stored["endings"])
            new = stored["suffixes"] and not names.match("y_pred", name)
            if (known or (name != stored["model"] and (several or new))) and not (
                _keys_end_in(choice, [name])
            ):
                forecast.suffix = name
                _add(stored["suffixes"], name)
                if "y" not in choice or len(choice["y"].filled) < len(forecast.column.filled):
                    _add(stored["awaiting"], name)
            elif not known:
                self._continue_model(choice, name)

    def name_outcomes(self, choice: Choice) -> None:
        """An outcome settles the forecasts of every model."""
        stored = self._stored
        if stored["suffixes"] and not _keys_end_in(choice, stored["suffixes"]):
            suffixes = [
                *(stored["awaiting"] or stored["suffixes"]),
                *[None] * bool(stored["model"]),
            ]
            choice.forecasts = [Forecast(suffix=suffix) for suffix in suffixes]

    def _continue_model(self, choice: Choice, name: str) -> None:
        stored, sample = self._stored, choice.sample
        before = stored["model"]
        if not before and stored["suffixes"]:
            if _keys_end_in(choice, stored["suffixes"]):
                return
            choice.warnings.append(
                f"the series so far are called KEY/MODEL, for {', '.join(stored['suffixes'][:9])}; "
                f"{name!r} starts new ones, unless it is renamed after its model"
            )
        old, new = (names.match("y_pred", each or "") for each in (before, name))
        if before and names.folded(before) != names.folded(name):
            change = f"the series have learned from the forecasts in {before!r}, not {name!r}"
            if sample.layout.accept_model_change:
                old = new
            elif any(column.filled for column in sample.named(before)) or not (old or new):
                raise sample.error(
                    f"{change}. Pass --pred-col {before!r}, use other state for another model, or "
                    "pass --accept-model-change"
                )
            elif new < Match.USUAL or "y_pred" in choice.flagged:
                choice.warnings.append(
                    f"{change}; they are taken to be one model's. For another one (--pred-col), "
                    "use other state"
                )
        # A name such as y_pred says less about the model than the one that is kept.
        if not before or new <= old:
            stored["model"] = name


def _add(known: list[str], name: str) -> None:
    if name not in known:
        known.append(name)


def _keys_end_in(choice: Choice, suffixes: list[str]) -> bool:
    keys = choice.series[-1].filled if choice.series else choice.sample.message_keys
    return bool(keys) and all(str(key).rpartition("/")[2] in suffixes for key in keys)
