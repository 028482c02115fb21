"""What stored state remembers of the columns that it was fed, and the keys that follow from it."""

import contextlib
from collections.abc import Collection, Iterator
from typing import Any

from ocp_stream._columns import names
from ocp_stream._columns.choice import Choice, Forecast
from ocp_stream._columns.names import Match

COLUMNS = "columns"
_MOST_SUFFIXES = 100


class Memory:
    """A view of the `columns` entry of the stored positions, which it keeps up to date."""

    def __init__(
        self, positions: dict[str, Any] | None = None, keys: Collection[str] | None = None
    ) -> None:
        """`keys` are some of the stored series, for state from before there was such an entry.

        They are None for a run that stores nothing.
        """
        positions, self.is_kept = {} if positions is None else positions, keys is not None
        resumed = bool(keys or positions.get("files") or positions.get("topics"))
        self._stored: dict[str, Any] = positions.setdefault(
            COLUMNS,
            {
                "tidy_keys": not resumed,
                "key": None,  # A key column that is guessed only in some kinds of file.
                "model": None,  # The forecast column of the series whose keys have no suffix.
                "suffixes": [],  # The forecast columns whose series are called KEY/COLUMN.
                "awaiting": [],  # Those of them that have had forecasts without outcomes.
                "bounded": [],  # The models whose quantiles, if they have any, are their bounds.
                "likely_suffixes": _suffixes_of(keys or ()),
                # For each topic, the fields that were guessed; None if none may be.
                "topics": dict.fromkeys(positions.get("topics", ())),
            },
        )
        # State from before there was a --time-format has read its times without one.
        self._stored.setdefault("time_readings", {"": []} if resumed else {})
        self._stored.setdefault("paired_topics", [])

    @contextlib.contextmanager
    def choosing(self) -> Iterator[None]:
        """Where others read the same topics, this takes turns with them."""
        yield

    @property
    def tidy_keys(self) -> bool:
        return self._stored["tidy_keys"]

    @property
    def models(self) -> list[str]:
        stored = self._stored
        return [*filter(None, [stored["model"]]), *stored["suffixes"], *stored["likely_suffixes"]]

    @property
    def bounded(self) -> list[str]:
        return self._stored["bounded"]

    @property
    def topics(self) -> dict[str, dict[str, list[str]] | None]:
        return self._stored["topics"]

    @property
    def time_readings(self) -> dict[str, list[tuple[str, float]]]:
        return self._stored["time_readings"]

    @property
    def paired_topics(self) -> list[str]:
        """Those in Protobuf that have had an outcome other than 0 beside its forecast."""
        return self._stored["paired_topics"]

    def names_keys_by_bytes(self, topic: str) -> bool:
        """As format 1 did, whose series must keep their names."""
        return self.topics.get(topic, {}) is None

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
            known = name in (*stored["suffixes"], *stored["likely_suffixes"])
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
        elif not (before or self.tidy_keys or sample.is_live):
            _point_out_unknown_model(choice, name)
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
            elif new < Match.ALIAS or "y_pred" in choice.flagged:
                choice.warnings.append(
                    f"{change}; they are taken to be one model's. For another one (--pred-col), "
                    "use other state"
                )
        # A name such as y_pred says less about the model than the one that is kept.
        if not before or new <= old:
            stored["model"] = name


def _point_out_unknown_model(choice: Choice, name: str) -> None:
    rivals = [column for column in choice.spare if column.holds_numbers]
    if rivals and "y_pred" in choice.flagged:
        choice.warnings.append(
            f"the state does not say which forecasts it has learned from, so {name!r} goes on "
            f"from them. If they were others, such as {rivals[0]}, pass that as --pred-col with "
            "--accept-model-change"
        )


def _add(known: list[str], name: str) -> None:
    if name not in known:
        known.append(name)


def _keys_end_in(choice: Choice, suffixes: list[str]) -> bool:
    keys = choice.series[-1].filled if choice.series else choice.sample.message_keys
    return bool(keys) and all(str(key).rpartition("/")[2] in suffixes for key in keys)


def _suffixes_of(keys: Collection[str]) -> list[str]:
    """The endings that could be models: those of series that all have one, and are not alone."""
    stems, endings = ({key.rpartition("/")[part] for key in keys} for part in (0, 2))
    plain = "" in stems and len(stems) > 1
    return sorted(endings) if 1 < len(endings) <= _MOST_SUFFIXES and not plain else []
