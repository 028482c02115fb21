"""Reasons to think that the first rows do not make the series that were meant."""

import itertools
import re
import unicodedata
from collections.abc import Iterator, Sequence
from typing import Any

from ocp_stream._columns import names
from ocp_stream._columns.choice import Choice
from ocp_stream._columns.doubts import OR_AUTO, Doubt, contents, remedy_of
from ocp_stream._columns.leads import tells_forecasts_apart
from ocp_stream._columns.measures import distinct, precedes
from ocp_stream._columns.sample import Column, listed
from ocp_stream.records._fields import brief
from ocp_stream.records._message_keys import MessageKey
from ocp_stream.records._spelling import is_blank

_REPEATED_TIMES = 0.3
_LEFT_IF_TOLD = 0.75  # Of the repeats, once columns that tell them apart are counted in.
_FEWEST_KEYS, _MOST_MODELS = 4, 20
_PUNCTUATION = re.compile(r"[\W_]+(?!\d)|(?<=[^\W\d_])[\W_]+")  # But for that in 1-11 and 11-1.
Cells = Sequence[Any]


def of_rows(choice: Choice) -> Iterator[Doubt]:
    sample = choice.sample
    keys = _joined(choice.series) or sample.message_keys or [""] * len(sample.rows)
    yield from _odd_keys(choice, keys)
    if "ts" in choice and "id" not in choice:
        yield from _repeats(choice, keys)
        if sample.message_keys and not choice.series:
            yield from _keys_of_rows(choice)
    if sample.of_messages and "y" in choice and "y_pred" in choice:
        yield from _zeros_for_absent(choice, keys)


def _odd_keys(choice: Choice, keys: Cells) -> Iterator[Doubt]:
    sample = choice.sample
    if sample.is_live or not choice.series:
        return
    if not sample.of_messages:
        yield from _merged_keys(choice)
    seen: dict[str, str] = {}
    for key in dict.fromkeys(map(_plain, set(keys) - {""})):
        other = seen.setdefault(_PUNCTUATION.sub("", key.casefold()), key)
        if other != key:
            one, other = map(brief, sorted([key, other]))
            yield Doubt(
                f"the keys {one} and {other} differ only in case or punctuation, and stay apart"
            )
            return


def _merged_keys(choice: Choice) -> Iterator[Doubt]:
    """Stop at empty keys that stand for the one above. A flag confirms them, unless series mix."""
    parts = [_joined([column]) for column in choice.series]
    if all(all(part) for part in parts):
        return
    kinds = _kinds(choice)
    places = [c for field in ("ts", "cutoff", "horizon") for c in choice.found.get(field, ())]
    rows = list(zip(_joined(places) or range(len(kinds)), kinds, strict=True))
    used = [row for row, kind in enumerate(kinds) if any(kind)]
    filled = [list(itertools.accumulate(own, _or_above)) for own in parts]
    as_they_are, if_filled = (
        len({(rows[row], *(own[row] for own in keys)) for row in used}) for keys in (parts, filled)
    )
    for column, own in zip(choice.series, parts, strict=True):
        blanks = sum(not own[row] for row in used) if used and own[used[0]] else 0
        mixes = if_filled - as_they_are > blanks / 4 > 0
        if mixes or (blanks > len(used) / 2 and len(parts) == 1):
            yield Doubt(
                f"the key {column} is empty in many of the first rows, as below a merged cell. "
                f"Fill it in every row{'' if mixes else ', or confirm its column with --key-col'}",
                stops=mixes or "key" not in choice.flagged,
            )


def _or_above(above: str, key: str) -> str:
    return key or above


def _plain(key: str) -> str:
    return " ".join("".join(filter(str.isprintable, unicodedata.normalize("NFKC", key))).split())


def _repeats(choice: Choice, keys: Cells) -> Iterator[Doubt]:
    """Find times that repeat within a series, and the unused columns that would explain it."""
    times = _joined(choice.found["ts"])
    leads = [*choice.found.get("horizon", ()), *choice.found.get("cutoff", ()), choice.alpha]
    parts = (_joined([column]) for column in leads if column)
    places = list(zip(keys, times, *parts, strict=True))
    if len(set(places)) == len(places):
        return
    kinds = _kinds(choice)
    targets = list(zip(places, kinds, strict=True))
    timed = [row for row, kind in enumerate(kinds) if any(kind) and not is_blank(times[row])]
    outcomes = [column for field in ("y", "residual") for column in choice.found.get(field, ())]

    def repeats_in(rows: list[int], columns: Sequence[Column]) -> int:
        cells = _joined(columns) or times
        return len(rows) - len({(targets[row], cells[row]) for row in rows})

    # A long history must not hide that the forecasts repeat.
    for rows in (timed, [row for row in timed if any(kinds[row][1:])]):
        repeats = repeats_in(rows, [])
        # Rows that differ in their forecasts at most were sent again or revised, as in a daily log.
        if (
            repeats > _REPEATED_TIMES * len(rows)
            and repeats_in(rows, [*outcomes, *choice.unused_leaves]) < _LEFT_IF_TOLD * repeats
        ):
            telling = {}
            for column in choice.unused_leaves:
                if repeats_in(rows, [column]) < _LEFT_IF_TOLD * repeats:
                    cells = _joined([column])
                    telling[column] = len({cells[row] for row in rows}) / len(rows)
            doubt = _of_repeats(choice, telling)
            is_bare = choice.alone and not (choice.has_forecasts or choice.sample.layout._forecasts)
            yield doubt._replace(text=doubt.text + OR_AUTO * is_bare)
            return


def _of_repeats(choice: Choice, telling: dict[Column, float]) -> Doubt:
    """`telling` has the columns that tell the repeats apart, each with its share of new values."""
    problem, is_live = "many records repeat a series and a time", choice.sample.is_live
    if ahead := [column for column in telling if _may_tell_horizons(column, choice)]:
        flag = "--cutoff-col" if ahead[0].holds_dates else "--horizon-col, or else --cutoff-col"
        advice = f"If they were forecast at different times, say so with {flag}"
        return Doubt(f"{problem}, but differ in {ahead[0]}. {advice}", stops=not is_live)
    advice = "Name every column of the series with --key-col, or of the time with --time-col"
    if not telling:
        return Doubt(f"{problem}. {advice}")
    best = min(telling, key=lambda column: (names.is_metadata(column.name), telling[column]))
    is_label = best.holds_text and not best.holds_dates and telling[best] < 1
    if best.holds_numbers and _is_named_like_a_lead(best):
        advice = "Name it with --horizon-col if it counts steps ahead, or else add it to --time-col"
    elif names.may_be_id(best.name):
        advice += ". If it names a request, join outcomes to forecasts by it with --id-col"
        is_label = telling[best] < 0.5
    certain = set(choice.found) - set(choice.guessed)
    is_confirmed = "key" in choice.flagged or {"key", "ts"} <= certain
    if "ts" in choice.flagged:  # That confirms the time, but not that there is just one series.
        is_confirmed |= best.holds_numbers or telling[best] > 0.5
    remedy = ("key", [*choice.series, best]) if is_label else None
    return Doubt(
        f"{problem}, but differ in {best}. {advice}", not (is_confirmed or is_live), remedy
    )


def _may_tell_horizons(column: Column, choice: Choice) -> bool:
    """Whether rows that differ in a count or a time have one outcome, but several forecasts."""
    if not (column.holds_whole_numbers or column.holds_dates) or "y_pred" not in choice:
        return False
    is_earlier = column.holds_dates and precedes(column, choice["ts"])
    if is_earlier or names.may_be("cutoff", column.name) or _is_named_like_a_lead(column):
        return "y" not in choice or tells_forecasts_apart(column, choice)
    target = [*choice.series, *choice.found["ts"]]
    several = "y" in choice and distinct(*target, choice["y_pred"]) > distinct(*target)
    other = names.is_bookkeeping(column.name) or names.words(column.name) & {"model", "id", "index"}
    return several and not other and tells_forecasts_apart(column, choice)


def _is_named_like_a_lead(column: Column) -> bool:
    return names.may_be("horizon", column.name) or "lead" in names.words(column.name)


def _zeros_for_absent(choice: Choice, keys: Cells) -> Iterator[Doubt]:
    """Stop if each message has a 0 for one of its two values, and they come in pairs."""
    labels = _joined(choice.found.get("id") or choice.found.get("ts", ())) or [""] * len(keys)
    cells = choice["y"].all_cells(), choice["y_pred"].all_cells()
    forecasts, outcomes = set[Any](), set[Any]()
    for key, label, y, y_pred in zip(keys, labels, *cells, strict=True):
        if (y == 0) != (y_pred == 0):
            (forecasts if y == 0 else outcomes).add(label if "id" in choice else (key, label))
        elif y != "" or y_pred != "":
            return
    if len(forecasts & outcomes) > 1 and "null" not in choice.sample.missing:
        yield Doubt(
            "in each of the first records, either the outcome or the forecast is 0, and they come "
            "in pairs. Send null for a value that is absent, or pass --missing 0 if every 0 is a "
            "missing value, or --missing null if none is",
            stops=True,
        )


def _keys_of_rows(choice: Choice) -> Iterator[Doubt]:
    """Point out message keys that each belong to one time, as those of a table's rows do."""
    times = _joined(choice.found["ts"])
    rows = zip(choice.sample.message_keys, times, _kinds(choice), strict=True)
    pairs = {(key, time) for key, time, kind in rows if any(kind[1:])}
    keys = sorted(dict(pairs))
    # A fleet begins with new keys too, but at one time, and seldom with keys like these.
    are_made_up = all(isinstance(k, MessageKey) or k.isdecimal() or k[:1] == "{" for k in keys)
    if are_made_up and _FEWEST_KEYS <= len(keys) == len(pairs) and len(set(times)) > 1:
        texts = [column for column in contents(choice) if column.holds_text]
        texts = [column for column in texts if not column.holds_dates]
        labels = [column for column in texts if len(set(column.filled)) < len(column.filled)]
        yield Doubt(
            "no key repeats in the first forecasts, which have message keys such as "
            f"{brief(keys[0])}. If each names a row and not a series, nothing is ever learned; "
            f"name the series with --key-col{f', perhaps {listed(labels)}' * bool(labels)}",
            remedy=remedy_of("key", labels),
        )


def _joined(columns: Sequence[Column]) -> list[str]:
    """The text of these columns in each row."""
    texts = (map(str.strip, map(str, column.all_cells())) for column in columns)
    return list(map("/".join, zip(*texts, strict=True)))


def _kinds(choice: Choice) -> list[tuple[bool, ...]]:
    """For each row, whether it has an outcome, and whether it has each other value."""
    others = (c for field in ("y_pred", "residual", "lower") for c in choice.found.get(field, ()))
    columns = [choice.found.get("y", [None])[0], *list(others)[:_MOST_MODELS]]
    nothing = [False] * len(choice.sample.rows)
    filled = ([not is_blank(cell) for cell in c.all_cells()] if c else nothing for c in columns)
    return list(zip(*filled, strict=True))
