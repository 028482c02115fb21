"""The methods to compare: a name for each one's row, and a way to make it at any alpha."""

import itertools
import math
from collections.abc import Callable, Iterable

from ocp_stream._checks import warn
from ocp_stream._jit import Floats
from ocp_stream._names import METHOD_NAMES
from ocp_stream.methods import Method
from ocp_stream.methods._calibrator import warn_if_begun
from ocp_stream.methods._method import METHODS

#: It takes alpha, and the scores that are left out of the figures.
Maker = Callable[[float, Floats], Method]
# The methods whose step is in the units of the scores, and its share of the early largest score.
_SCALED = {"osd": ("lr", 0.1), "sf-ogd": ("lr", 1 / math.sqrt(3)), "pi": ("k_i", 1.0)}


def makers_of(methods: Iterable[str | Method], alpha: float) -> dict[str, Maker]:
    makers: dict[str, Maker] = {}
    for method in methods:
        name, maker = _by_example(method, alpha) if isinstance(method, Method) else _by_name(method)
        names = itertools.chain([name], (f"{name} ({n})" for n in itertools.count(2)))
        makers[next(each for each in names if each not in makers)] = maker
    return makers


def _by_example(method: Method, alpha: float) -> tuple[str, Maker]:
    defaults = METHODS[method._name]()._get_params()  # type: ignore[call-arg]
    if method.alpha not in (alpha, defaults["alpha"]):
        warn(
            f"the methods are compared at alpha={alpha:g}, not at the {method.alpha:g} of this "
            f"{type(method).__name__}: pass alpha= to evaluate"
        )
    warn_if_begun(method, "each series starts afresh, with its settings alone")
    template = method.clone()
    changed = [
        f"{name}={value}"
        for name, value in method._get_params().items()
        if name != "alpha" and value != defaults.get(name)
    ]
    return " ".join([method._name, *changed]), lambda alpha, _: template.clone({"alpha": alpha})


def _by_name(method: str) -> tuple[str, Maker]:
    if method not in METHODS:
        raise ValueError(f"there is no method {method!r}; there are {', '.join(METHOD_NAMES)}")

    def make(alpha: float, early: Floats) -> Method:
        params = {}
        if method in _SCALED:
            name, share = _SCALED[method]
            params[name] = share * float(early.max()) or 1.0
        return METHODS[method](alpha, **params)  # type: ignore[arg-type]

    return method, make
