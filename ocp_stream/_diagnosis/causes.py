"""Why records get nowhere: their counts, an example from each side, and what could settle it."""

import collections
import difflib
import itertools
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

from ocp_stream._columns import names
from ocp_stream._diagnosis.evidence import MOST_KEYS, Evidence, Side
from ocp_stream._time import NUMBER, is_moment
from ocp_stream.records._fields import FIELDS, brief

CAUSES = ("rejected", "new_series", "no_forecasts", "no_outcomes", "keys", "times")
Counts = collections.Counter[str]
#: How the user says where `key`, `ts`, `y`, `y_pred` and `id` are, picks a `model`, or gets `auto`.
Advice = Mapping[str, str]
FLAGS: Advice = {
    "key": "--key-col names the field of the series",
    "ts": "--time-col names the field of the time",
    "y": "--y-col names the field of the outcome",
    "y_pred": "--pred-col names the field of the forecast",
    "id": "--id-col names the field that joins an outcome to its forecast",
    "auto": "--forecast auto forecasts values that have none",
    "model": "pick one model with --pred-col, which keeps the keys as they are",
}
_NEARLY_ALL = 0.95
_FEW, _SOME, _MANY = 5, 20, 100


class Finding(NamedTuple):
    cause: str
    text: str
    #: Whether the two sides cannot meet, however many more records come.
    is_hopeless: bool = False

    @property
    def is_clear(self) -> bool:
        """Whether no healthy run begins like this, so that there is no need to wait and see."""
        is_missed = self.cause == "times" and self.is_hopeless
        return is_missed or self.cause in ("rejected", "no_outcomes")


def is_healthy(counts: Counts) -> bool:
    return counts["judged"] >= _SOME and all(is_over(cause, counts) for cause in CAUSES)


def is_over(cause: str, counts: Counts) -> bool:
    """Whether the counts of some recent records rule a cause out."""
    if cause == "rejected":
        return 3 * counts["rejected"] < counts["records"] or (
            counts["judged"] > (1 - _NEARLY_ALL) * counts["records"]
        )
    if cause == "new_series":
        return counts["started"] < _NEARLY_ALL * (counts["forecasts"] or counts["judged"])
    if cause == "no_forecasts":
        return counts["forecasts"] + counts["judged"] > 0
    if cause == "no_outcomes":
        return counts["outcomes"] + counts["judged"] > 0
    # Either side may be the sparser one, and times that are a little off meet by chance.
    sides = filter(None, (counts["forecasts"], counts["outcomes"]))
    return 2 * counts["judged"] > min(sides, default=0)


def diagnose(seen: Evidence, ended: bool, pending: int, advice: Advice) -> Finding | None:
    """`pending` counts the forecasts that wait, with those of earlier runs."""
    return (
        _rejected(seen, advice)
        or _new_series(seen, ended, advice)
        or _one_side(seen, ended, pending, advice)
        or _unmet(seen, ended, advice)
    )


def _rejected(seen: Evidence, advice: Advice) -> Finding | None:
    counts = seen.counts
    is_few = counts["rejected"] < min(counts["records"], _FEW)
    if is_few or not seen.reasons or is_over("rejected", counts):
        return None
    ((reason, _),) = seen.reasons.most_common(1)
    text = f"{counts['rejected']:,} of {counts['records']:,} records were rejected, as in: {reason}"
    lacking = [field for field in ("y_pred", "y", "ts") if field not in seen.rejected_fields]
    return Finding("rejected", text + _other_fields(seen.rejected_fields, lacking, advice))


def _new_series(seen: Evidence, ended: bool, advice: Advice) -> Finding | None:
    counts = seen.counts
    if counts["started"] < (_SOME if ended else _MANY) or is_over("new_series", counts):
        return None
    # A fleet starts in the same way, but most often at one time.
    if 0 < len(seen.forecast_times) < _FEW or not counts["judged"] + counts["outcomes"]:
        return None
    return Finding(
        "new_series",
        f"{counts['started']:,} of {counts['forecasts']:,} forecasts each started a new series, "
        f"such as {_listed(dict.fromkeys(seen.first_keys), 2)}. That is normal if these keys will "
        f"come again. If a key names one request, nothing is ever learned; {advice['key']}",
    )


def _one_side(seen: Evidence, ended: bool, pending: int, advice: Advice) -> Finding | None:
    counts = seen.counts
    if counts["judged"] or bool(counts["forecasts"]) == bool(counts["outcomes"]):
        return None
    if counts["forecasts"]:  # That is normal, unless they bring what is named like an outcome.
        named = [name for name in seen.forecasts.fields if names.match("y", name)]
        text = f"only forecasts have come ({counts['forecasts']:,}), so nothing is learned"
        hint = _other_fields(named, ["y"], advice)
        return Finding("no_outcomes", text + hint) if hint else None
    # On resumed state the outcomes may be old ones.
    if pending or (counts["outcomes"] < _FEW and not ended):
        return None
    text = f"only outcomes have come ({counts['outcomes']:,}), so there is no interval yet"
    hint = _other_fields(seen.outcomes.fields, ["y_pred"], advice) or f"; {advice['y_pred']}"
    return Finding("no_forecasts", f"{text}. They wait for their forecasts{hint}; {advice['auto']}")


def _unmet(seen: Evidence, ended: bool, advice: Advice) -> Finding | None:
    counts, forecasts, outcomes = seen.counts, seen.forecasts, seen.outcomes
    if not (counts["forecasts"] and counts["outcomes"] and forecasts.keys and outcomes.keys):
        return None
    if is_over("times", counts):
        return None
    if forecasts.ids or outcomes.ids:
        found = None if counts["judged"] else _ids_apart(forecasts, outcomes, advice)
    elif not counts["judged"] and forecasts.keys.keys().isdisjoint(outcomes.keys):
        found = _keys_apart(forecasts, outcomes, advice)
    else:
        found = _times_apart(seen, ended, advice)
    if not found:
        return None
    met = f"only {counts['judged']:,}" if counts["judged"] else "none"
    sides = f"{counts['forecasts']:,} forecasts and {counts['outcomes']:,} outcomes"
    is_hopeless = found.is_hopeless and not counts["judged"]
    return Finding(found.cause, f"of {sides}, {met} have met: {found.text}", is_hopeless)


def _ids_apart(forecasts: Side, outcomes: Side, advice: Advice) -> Finding:
    if not (forecasts.ids and outcomes.ids):
        text = f"only the {'forecasts' if forecasts.ids else 'outcomes'} have an id; {advice['id']}"
        return Finding("times", f"{text}, and can be given once for each of its names", True)
    if shared := next(filter(forecasts.ids.__contains__, outcomes.ids), None):
        return Finding(
            "keys",
            f"the id {brief(shared)} has two keys, "
            f"{_beside(forecasts.ids[shared], outcomes.ids[shared])}. An outcome needs the key of "
            f"its forecast, or none, or its id as the key; {advice['key']}",
            True,
        )
    example = _beside(next(iter(forecasts.ids)), next(iter(outcomes.ids)))
    return Finding(
        "times", f"the ids differ, {example}. That is normal if their outcomes come later"
    )


def _keys_apart(forecasts: Side, outcomes: Side, advice: Advice) -> Finding:
    ours = next(iter(forecasts.keys))
    folded = {key.casefold(): key for key in outcomes.keys}
    near = [ours.casefold()] if ours.casefold() in folded else itertools.islice(folded, 2000)
    theirs = folded[difflib.get_close_matches(ours.casefold()[:200], near, 1, 0)[0]]
    in_case = ours.casefold() == theirs.casefold()
    remedy = advice["key"] + f"; or {advice['model']}" * ours.startswith(f"{theirs}/")
    # Of a larger fleet, the keys that were kept may just be different parts.
    is_certain = in_case or max(len(forecasts.keys), len(outcomes.keys)) < MOST_KEYS
    text = f"the keys differ{' in case' * in_case}, {_beside(ours, theirs)}"
    return Finding("keys", f"{text}. Both need the same key; {remedy}", is_certain)


def _times_apart(seen: Evidence, ended: bool, advice: Advice) -> Finding | None:
    """Times differ once outcomes have gone past forecasts of their series without meeting them."""
    forecasts, outcomes, judged = seen.forecasts, seen.outcomes, seen.counts["judged"]
    remedy = f"An outcome needs the very time of its forecast; {advice['ts']}"
    both = [name for name in forecasts.fields if name in outcomes.fields and names.may_be_id(name)]
    remedy += _other_fields(both, ["id"], advice)
    if not (forecasts.times or judged):
        return Finding("times", f"the forecasts have no time that can be read. {remedy}", True)
    chances, met, missed, example = 0, 0, None, None
    for key in filter(outcomes.times.__contains__, forecasts.times):
        ours, theirs = dict(forecasts.times[key]), dict(outcomes.times[key])
        first, last = min(ours), max(theirs)
        passed = [time for time in ours if time <= last]
        chances += min(len(passed), sum(time >= first for time in theirs))
        met += len(ours.keys() & theirs.keys())
        unmet = min(set(passed) - set(theirs), default=None)
        time = first if unmet is None else unmet
        example = _beside(ours[time], theirs[min(theirs, key=lambda other: abs(other - time))])
        if is_moment(first, NUMBER) != is_moment(last, NUMBER) and not judged:
            return Finding("times", f"only one side has dates, {example}. {remedy}", True)
        missed = missed or (example if unmet is not None else None)
    if missed and 2 * met < chances and (chances >= _FEW or not judged):
        note = "A time without a zone is read as UTC"
        return Finding("times", f"the times differ, {missed}. {note}. {remedy}", True)
    if not ended or judged:
        return None
    text = f"the outcomes are for earlier times, {example}" if example else "the times differ"
    return Finding("times", f"{text}. That is normal if their outcomes come later. {remedy}")


def _other_fields(fields: Iterable[str], wanted: Iterable[str], advice: Advice) -> str:
    """A sentence on the fields that lack our own names, and on how to have them read."""
    others = _listed((name for name in fields if name not in FIELDS), 8)
    ways = "; ".join(advice[field] for field in wanted)
    return f". They have fields such as {others}; {ways}" if others and ways else ""


def _listed(examples: Iterable[str], most: int) -> str:
    return ", ".join(map(brief, itertools.islice(examples, most)))


def _beside(forecast: Any, outcome: Any) -> str:
    ours, theirs = (
        "none" if label == "" else brief(label if type(label) in (int, float) else str(label))
        for label in (forecast, outcome)
    )
    return f"as in {ours} for a forecast and {theirs} for an outcome"
