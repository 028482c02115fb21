"""The ways in which a run goes nowhere: how each is told from a sample, and when it is over."""

import collections
import enum
from collections.abc import Mapping
from typing import NamedTuple

from ocp_stream._diagnosis import fields, keys, times
from ocp_stream._diagnosis.sample import Sample
from ocp_stream.records._fields import brief

CAUSES = ("rejected", "new_series", "no_forecasts", "no_outcomes", "keys", "times")
Counts = collections.Counter[str]
#: How the user says where `key`, `ts`, `y`, `y_pred` and `id` are, and picks one `model`.
Advice = Mapping[str, str]
_MEANINGS = {"y_pred": "forecast", "y": "outcome", "ts": "time"}
_NEARLY_ALL = 0.95
_FEW, _SOME, _MANY = 5, 20, 1000


class Stage(enum.IntEnum):
    """How long the run has had. Signs that a healthy start can show too count only later."""

    EARLY = enum.auto()
    WAITED = enum.auto()
    ENDED = enum.auto()


class Finding(NamedTuple):
    cause: str
    text: str
    #: Whether the two sides cannot meet, however many more records come.
    is_hopeless: bool = False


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


def diagnose(sample: Sample, stage: Stage, pending: int, advice: Advice) -> Finding | None:
    """`pending` counts the forecasts that wait, with those of earlier runs."""
    return (
        _rejected(sample, advice)
        or _new_series(sample, stage, advice)
        or _one_side(sample, stage, pending, advice)
        or _unmet(sample, stage, advice)
    )


def _rejected(sample: Sample, advice: Advice) -> Finding | None:
    counts = sample.counts
    if not sample.reasons or is_over("rejected", counts):
        return None
    if counts["rejected"] < min(counts["records"], _FEW):
        return None
    ((reason, _),) = sample.reasons.most_common(1)
    text = f"{counts['rejected']:,} of {counts['records']:,} records were rejected, as in: {reason}"
    unread = fields.unread_fields(sample.rejected)
    for field in _MEANINGS:
        if hint := _hint(field, unread, advice):
            return Finding("rejected", f"{text}. {hint}")
    if unread:
        text += f". Fields such as {keys.listed(unread)} are not read; {advice['y_pred']}"
    return Finding("rejected", text)


def _new_series(sample: Sample, stage: Stage, advice: Advice) -> Finding | None:
    counts = sample.counts
    if counts["started"] < _SOME or is_over("new_series", counts):
        return None
    examples = dict.fromkeys(example.key for example in sample.accepted)
    # A fleet starts in the same way, but most often at one time, and with plainer keys.
    at_once = 0 < len(sample.forecast_times) < _FEW
    if keys.look_like_requests(examples):
        is_telling = not at_once or (stage >= Stage.WAITED and counts["judged"] > 0)
    else:
        enough = stage is Stage.ENDED or (stage is Stage.WAITED and counts["started"] >= _MANY)
        is_telling = enough and not at_once and counts["judged"] > 0
    if not is_telling:
        return None
    return Finding(
        "new_series",
        f"{counts['started']:,} of {counts['forecasts']:,} forecasts each started a new series, "
        f"such as {keys.listed(examples)}. That is normal if these keys will come again. If a key "
        f"names one request, nothing is ever learned; {advice['key']}",
    )


def _one_side(sample: Sample, stage: Stage, pending: int, advice: Advice) -> Finding | None:
    counts = sample.counts
    if counts["judged"] or bool(counts["forecasts"]) == bool(counts["outcomes"]):
        return None
    unread = fields.unread_fields(sample.accepted)
    if counts["forecasts"]:
        hint = _hint("y", unread, advice)
        text = f"only forecasts have come ({counts['forecasts']:,}), so nothing is learned. {hint}"
        return Finding("no_outcomes", text) if hint else None
    text = f"only outcomes have come ({counts['outcomes']:,}), so there is no interval yet"
    if hint := _hint("y_pred", unread, advice):
        return Finding("no_forecasts", f"{text}. {hint}")
    # Their forecasts may well follow, and on resumed state the outcomes may be old ones.
    if stage is Stage.EARLY or pending or (stage is Stage.WAITED and counts["outcomes"] < _FEW):
        return None
    where = f"a field such as {keys.listed(unread)}" if unread else "another field"
    text += f". They wait for their forecasts. If those are in {where}, {advice['y_pred']}"
    return Finding("no_forecasts", text)


def _hint(field: str, unread: fields.Unread, advice: Advice) -> str | None:
    name = fields.likely(field, unread)
    return name and f"The {_MEANINGS[field]} may be in the field {brief(name)}; {advice[field]}"


def _unmet(sample: Sample, stage: Stage, advice: Advice) -> Finding | None:
    counts = sample.counts
    if not (counts["forecasts"] and counts["outcomes"]) or is_over("times", counts):
        return None
    if not (sample.forecasts.keys and sample.outcomes.keys):
        return None
    if sample.forecasts.ids or sample.outcomes.ids:
        found = _ids_apart(sample, stage, advice)
    else:
        found = _keys_apart(sample, stage, advice) or _times_apart(sample, stage, advice)
        if name := fields.shared_id(fields.unread_fields(sample.accepted)):
            hint = f"Both have the field {brief(name)}; {advice['id']}"
            found = found or (Finding("times", "") if not counts["judged"] else None)
            found = found and found._replace(text=f"{found.text}. {hint}".removeprefix(". "))
    if found:
        met = f"only {counts['judged']:,}" if counts["judged"] else "none"
        return found._replace(
            text=f"of {counts['forecasts']:,} forecasts and {counts['outcomes']:,} outcomes, "
            f"{met} have met: {found.text}",
            is_hopeless=found.is_hopeless and not counts["judged"],
        )
    return None


def _ids_apart(sample: Sample, stage: Stage, advice: Advice) -> Finding | None:
    ours, theirs = sample.forecasts.ids, sample.outcomes.ids
    if sample.counts["judged"]:
        return None
    if not (ours and theirs):
        text = f"only the {'forecasts' if ours else 'outcomes'} have an id; {advice['id']}"
        return Finding("times", f"{text}, and can be given once for each of its names", True)
    if shared := next((own for own in theirs if own in ours), None):
        return Finding(
            "keys",
            f"the id {brief(shared)} is in the series {brief(ours[shared])} for its forecast, and "
            f"in {brief(theirs[shared])} for its outcome. An outcome needs the key of its "
            f"forecast, or none, or its id as the key; {advice['key']}",
            True,
        )
    if stage is Stage.EARLY:
        return None
    return Finding(
        "times",
        f"the forecasts have ids such as {keys.listed(ours)}, and the outcomes others, such as "
        f"{keys.listed(theirs)}. That is normal if their outcomes come later",
    )


def _keys_apart(sample: Sample, stage: Stage, advice: Advice) -> Finding | None:
    counts, ours, theirs = sample.counts, sample.forecasts.keys, sample.outcomes.keys
    followed_on_both = sample.forecasts.times.keys() & sample.outcomes.times.keys()
    if counts["judged"] or followed_on_both or ours.keys() & theirs.keys():
        return None
    if how := keys.model_in_keys(ours, theirs):
        return Finding("keys", f"{how}. Give the outcomes those keys; or {advice['model']}", True)
    remedy = f"Both need the same key; {advice['key']}"
    if how := keys.difference(ours, theirs):
        return Finding("keys", f"{how}. {remedy}", True)
    # The two sides of a large fleet can begin with different series, but not go round them twice.
    repeat = all(
        any(len({moment.time for moment in own}) > 2 for own in side.times.values())
        for side in (sample.forecasts, sample.outcomes)
    )
    enough = stage is Stage.WAITED and min(counts["forecasts"], counts["outcomes"]) >= _FEW
    if stage is Stage.ENDED or (sample.span_is_shared and (repeat or enough)):
        return Finding(
            "keys",
            f"so far the forecasts have keys such as {keys.listed(ours)}, and the outcomes others, "
            f"such as {keys.listed(theirs)}. {remedy}",
            repeat and sample.span_is_shared,
        )
    return None


def _times_apart(sample: Sample, stage: Stage, advice: Advice) -> Finding | None:
    forecasts, outcomes = sample.forecasts, sample.outcomes
    remedy = f"An outcome needs the very time of its forecast; {advice['ts']}"
    if forecasts.earliest is None and not sample.counts["judged"]:
        return Finding("times", f"the forecasts have no time that can be read. {remedy}", True)
    if how := times.difference(sample):
        return Finding("times", f"{how}. {remedy}", True)
    if stage is not Stage.ENDED or sample.counts["judged"]:
        return None
    ours, theirs = (
        " to ".join(dict.fromkeys(map(times.shown, (side.earliest, side.latest))))
        for side in (forecasts, outcomes)
    )
    text = f"the forecasts are for {ours}, and the outcomes for {theirs}"
    return Finding("times", f"{text}. That is normal if their outcomes come later. {remedy}")
