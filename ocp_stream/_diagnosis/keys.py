"""What is wrong with keys: those of the two sides differ, or each names only one request."""

import re
import unicodedata
from collections.abc import Callable, Collection, Hashable, Iterable

from ocp_stream.records._fields import brief

_WORD = re.compile(r"[^\W\d_]+|\d+")
_ONE_OFF = re.compile(
    r"(?i)[0-9a-f]{8}-[0-9a-f]{4}-|[0-9a-f]{12}|^[0-9A-Z]{26}$|\d{4}-\d\d-\d\d"
    r"|(?<![a-z])(req|request|event|trace|msg|message|txn|transaction|order|prediction)(?![a-z])"
)
_MOST_WORDS = 12


def look_like_requests(keys: Collection[str]) -> bool:
    """Whether most keys hold a random id, a time, or a word for something that happens once."""
    return sum(bool(_ONE_OFF.search(key)) for key in keys) > len(keys) / 2


def model_in_keys(forecasts: Collection[str], outcomes: Collection[str]) -> str | None:
    """Several forecast columns become the series KEY/MODEL, which outcomes apart do not name."""
    if pair := _pair(forecasts, outcomes, lambda key: [key.rpartition("/")[0] or None], str):
        return f"the forecasts' keys end in a model's name, {_beside(*pair)}"
    return None


def difference(forecasts: Collection[str], outcomes: Collection[str]) -> str | None:
    """How two sets of keys with none in common differ, if they seem to mean the same series."""
    for name, own, other, theirs in (
        ("outcomes", outcomes, "forecasts", forecasts),
        ("forecasts", forecasts, "outcomes", outcomes),
    ):
        if set(own) == {""}:
            return f"the {name} have no key, but the {other} have keys such as {listed(theirs)}"
    if pair := _pair(forecasts, outcomes, lambda key: [key.casefold()], str.casefold):
        return f"the keys differ in case, {_beside(*pair)}"
    if pair := _pair(forecasts, outcomes, lambda key: [_words(key)], _words):
        return f"the keys are spelled differently, {_beside(*pair)}"
    if pair := _pair(forecasts, outcomes, _ends, _words):
        return f"the forecasts' keys have a prefix or a suffix, {_beside(*pair)}"
    if pair := _pair(outcomes, forecasts, _ends, _words):
        return f"the outcomes' keys have a prefix or a suffix, {_beside(pair[1], pair[0])}"
    return None


def listed(keys: Iterable[str]) -> str:
    return " and ".join(brief(key) for key, _ in zip(keys, range(2), strict=False))


def _pair(
    keys: Collection[str],
    others: Collection[str],
    readings: Callable[[str], Iterable[Hashable]],
    plain: Callable[[str], Hashable],
) -> tuple[str, str] | None:
    """An example, if most of the smaller set has a counterpart in the other."""
    known = {plain(other): other for other in others}
    pairs = [(key, known[each]) for key in keys for each in readings(key) if each and each in known]
    found = max(len({pair[side] for pair in pairs}) for side in (0, 1))
    return pairs[0] if found > min(len(keys), len(others)) / 2 else None


def _words(key: str) -> tuple[str, ...]:
    text = unicodedata.normalize("NFKC", key).casefold().removesuffix(".0")
    return tuple(word.lstrip("0") for word in _WORD.findall(text))


def _ends(key: str) -> list[tuple[str, ...]]:
    words = _words(key)
    cuts = range(1, min(len(words), _MOST_WORDS))
    return [part for cut in cuts for part in (words[cut:], words[:-cut])]


def _beside(forecast: str, outcome: str) -> str:
    return f"as in {brief(forecast)} for a forecast and {brief(outcome)} for an outcome"
