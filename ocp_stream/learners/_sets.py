"""Prediction sets from a classifier's opinions: issuing them, and learning from their labels."""

import copy
import hashlib
import math
from collections import Counter, OrderedDict, deque
from collections.abc import Hashable, Iterable
from typing import Any, NamedTuple

from ocp_stream.learners._probabilities import Opinion
from ocp_stream.learners._threshold import Threshold, Verdict
from ocp_stream.learners._trackers import ByMethod, Radius, Steps
from ocp_stream.methods import Method
from ocp_stream.methods._calibrator import MAX_PENDING

MAX_LABELS = 4096
_MOST_PAIRS = 1000
# Smaller steps give smaller sets, but one class sees too few labels to get far with them.
_STEP, _STEP_OF_A_CLASS = 0.125, 0.2


class Issued(NamedTuple):
    verdicts: dict[Hashable, Verdict]
    favourite: Hashable
    #: The radius of all classes, unless each has its own.
    radius: Radius | None

    def labels(self) -> set[Any]:
        return {label for label, verdict in self.verdicts.items() if verdict.is_in}


class Confusions:
    """Which labels turned out true of late, for each favourite of the classifier."""

    def __init__(self) -> None:
        self._recent: deque[tuple[Hashable, Hashable]] = deque()
        self._counts: dict[Hashable, Counter[Hashable]] = {}

    def after(self, favourite: Hashable) -> Counter[Hashable]:
        return self._counts.get(favourite) or Counter()

    def add(self, favourite: Hashable, label: Hashable) -> None:
        self._recent.append((favourite, label))
        self._counts.setdefault(favourite, Counter())[label] += 1
        if len(self._recent) > _MOST_PAIRS:
            favourite, label = self._recent.popleft()
            self._counts[favourite] -= Counter([label])
            if not self._counts[favourite]:
                del self._counts[favourite]


def _blurred_share(count: int, total: int, draw: float) -> float:
    """Blurred by its own uncertainty, or coverage could only jump from one tie to the next."""
    deviation = math.sqrt((count + 0.5) * (total - count) / total)
    return (count + 0.5 + 3 * (draw - 0.5) * deviation) / total


class Sets:
    """To a classifier what a method is to a regressor, so `Awaited` can serve both."""

    def __init__(self, alpha: float, method: Method | None, per_class: bool) -> None:
        lr = _STEP_OF_A_CLASS if per_class else _STEP
        # Copied for each class, which so gets the same rule as the others even after an upgrade.
        self._blank = Threshold(Steps(alpha, lr) if method is None else ByMethod(method))
        self._shared = None if per_class else copy.deepcopy(self._blank)
        #: The labels that have been true, the latest last, and each one's own threshold.
        self._known: OrderedDict[Hashable, Threshold | None] = OrderedDict()
        self._confusions = Confusions()
        self._learned = 0
        self.pending: OrderedDict[Hashable, Issued] = OrderedDict()

    @property
    def has_begun(self) -> bool:
        return bool(self._known or self.pending)

    def issue(self, opinion: Opinion, id: Hashable = None) -> Issued:
        counts, draw = self._confusions.after(opinion.favourite), self._draw(opinion.salt)
        total, verdicts = counts.total() + 1, {}
        for label, doubt in (dict.fromkeys(self._known, math.inf) | opinion.doubts).items():
            oddness = (doubt, -_blurred_share(counts[label], total, draw))
            threshold = self._shared or self._known.get(label)
            verdicts[label] = threshold.judge(oddness) if threshold else Verdict(oddness, 0.0, None)
        issued = Issued(verdicts, opinion.favourite, self._shared.radius if self._shared else None)
        if id is not None:
            self.pending[id] = issued
            if len(self.pending) > MAX_PENDING:
                self.pending.popitem(last=False)
        return issued

    def meet(self, label: Hashable) -> Threshold:
        """Make a label a candidate from now on, and return the threshold that judges it."""
        threshold = self._shared or self._known.get(label) or copy.deepcopy(self._blank)
        self._known[label] = None if self._shared else threshold
        self._known.move_to_end(label)
        if len(self._known) > MAX_LABELS:
            self._known.popitem(last=False)
        return threshold

    def _draw(self, salt: int) -> float:
        """As good as random, but the same for a row until something is learned."""
        digest = hashlib.blake2b(b"%d %d" % (self._learned, salt), digest_size=6).digest()
        return int.from_bytes(digest) / 2**48

    # What `Awaited` calls, under the names that it has in a method.

    def learn_one(self, y_pred: Any, y: Hashable, id: Hashable) -> None:
        self._learn_issued(self.pending.pop(id), y)

    def _learn_now(self, y_pred: Opinion, y: Hashable, ts: Any = None) -> None:
        self._learn_issued(self.issue(y_pred), y)

    def _issued_for(self, y_pred: Opinion, ts: Any) -> Issued:
        return self.issue(y_pred)

    def _learn_issued(self, issued: Issued, y: Hashable) -> None:
        threshold = self.meet(y)
        if y in issued.verdicts:
            threshold.learn(issued.verdicts[y])
        elif issued.radius is not None:
            threshold.learn_unknown(issued.radius)
        self._confusions.add(issued.favourite, y)
        self._learned += 1

    def _pack_issued(self, issued: Iterable[Any]) -> list[Issued]:
        return list(issued)

    def _unpack_issued(self, packed: list[Issued]) -> list[Issued]:
        return packed
