"""The one place where columns are chosen. docs/files.md has the rules as a table."""

import logging
from collections.abc import Mapping, Sequence

from ocp_stream._columns import (
    clock,
    flags,
    forecasts,
    horizon,
    names,
    rivals,
    siblings,
    times,
    values,
)
from ocp_stream._columns.choice import Choice
from ocp_stream._columns.memory import Memory
from ocp_stream._columns.names import Match
from ocp_stream._columns.sample import Column, Sample, far_apart, is_constant, listed
from ocp_stream.methods._spec import IntervalSpec
from ocp_stream.records._batch import Batch
from ocp_stream.records._fields import FIELDS, NAMEABLE, VALUE_FIELDS, Layout, flag_of

_log = logging.getLogger("ocp_stream")
_USUAL_ALPHA = 0.05


class Chooser:
    """Chooses for all the inputs of a run, so that they agree with each other and with the state.

    `spec` says which of a model's quantiles are its bounds, and whether the run needs any.
    """

    def __init__(
        self,
        layout: Layout,
        alone: bool = True,
        memory: Memory | None = None,
        spec: IntervalSpec | None = None,
    ) -> None:
        self.layout, self.alone, self.memory = layout, alone, memory or Memory()
        self.alpha = spec.alphas[0] if spec else _USUAL_ALPHA
        self._needs_bounds = spec is not None and spec.model_bounds == "watch"
        self._durations = [*["--season"] * bool(spec and spec.step_seconds), *layout._durations]
        #: Whether some input has outcomes and no forecasts.
        self.has_outcomes_apart = False
        #: The flags that no input has had a column for so far, as fields and names.
        self.unused = [(field, given) for field in NAMEABLE for given in layout.names(field)]
        self._said: set[str] = set()

    def choose(self, sample: Sample, settled: Mapping[str, Sequence[Column]] = {}) -> Choice:
        """`settled` has the columns of some fields already; with none, a field is not guessed."""
        choice = Choice(sample, self.alone)
        choice.found = {field: list(columns) for field, columns in settled.items() if columns}
        choice.settled = set(choice.found)
        used = flags.take_flagged(choice, self.layout)
        self.unused = [flag for flag in self.unused if flag not in used and flag[0] not in settled]
        if self.alone and self.unused and sample.is_whole:
            raise flags.no_such_column(*self.unused[0], [sample])
        # A message may yet come that has the flagged field.
        awaited = {field for field, _ in self.unused} if self.alone else set()
        self._guess(choice, set(FIELDS) - set(choice.found) - set(settled) - awaited)
        if not set(VALUE_FIELDS) & set(choice.found) and not sample.of_messages:
            raise sample.error(sample.lacking("y", "y_pred"))
        if self.layout.time_format and self.alone and sample.is_whole and "ts" not in choice:
            raise sample.error(sample.lacking("ts", why="--time-format is given"))
        rivals.check_rivals(choice)
        if self.alone and not sample.is_live and not awaited:
            rivals.check_both_are_there(choice, self.memory.is_kept)
        return choice

    def reconcile(self, choices: Sequence[Choice], last: bool = True) -> None:
        """Finish the choices of inputs that were opened together, and log them.

        Unless they are the `last`, a flag that none of them has used may be meant for another.
        """
        if last and self.unused and all(choice.sample.is_whole for choice in choices):
            raise flags.no_such_column(*self.unused[0], [choice.sample for choice in choices])
        flags.check_numbers_agree(choices)
        for choice in choices:
            self.memory.adopt_key(choice)
            if "y_pred" in choice:
                models = [f for f in choice.forecasts if f.horizon is None]
                several = max(len(models), len(self.layout.names("y_pred"))) > 1
                self.memory.name_forecasts(choice, several)
        for choice in choices:
            if "y" in choice and not {"y_pred", "residual", "lower"} & set(choice.found):
                self.memory.name_outcomes(choice)
                self.has_outcomes_apart = True
            name = choice.sample.name
            for note in choice.describe():
                self.say(logging.INFO, f"{name}: {note}")
            for warning in choice.warnings:
                self.say(logging.WARNING, f"{name}: {warning}")
        for field, given in self.unused if last else ():
            where = ", ".join(choice.sample.name for choice in choices)
            problem = f"its first records have no field {given!r} ({flag_of(field)})"
            self.say(logging.WARNING, f"{where}: {problem}")

    def check_times(self, choice: Choice, first: Batch) -> bool:
        """Refuse an input whose times would be misread. False if these records have none."""
        return clock.check_times(choice, first, self._durations, self.memory.time_readings)

    def say(self, level: int, line: str) -> None:
        """Once, although a topic's fields are chosen again when new ones appear."""
        if line not in self._said:
            self._said.add(line)
            _log.log(level, "%s", line)

    def _guess(self, choice: Choice, wanted: set[str]) -> None:
        """By their names first, since the values of some are weighed against those of others."""
        horizons = forecasts.choose_horizons(choice) if "y_pred" in wanted else {}
        if "key" in wanted:
            choice.take("key", filter(_could_be_key, choice.named("key")))
        for field in wanted & {"cutoff", "horizon"}:
            least = Match.OWN if choice.sample.has_own_names else Match.ALIAS
            choice.take(field, choice.named(field, least))
        values.choose_values(choice, wanted)
        if "y" in wanted and "y" in choice and self.layout.names("y"):
            _yield_to_the_flag(choice)
        if "ts" in wanted:
            times.choose_time(choice)
        siblings.choose_siblings(choice, wanted)
        if choice.sample.has_own_names and choice.sample.is_live:
            horizon.point_out_unused(choice, wanted)  # A few messages cannot bear out a guess.
            wanted = wanted - {"cutoff", "horizon"}
        if "cutoff" in wanted:
            horizon.choose_cutoff(choice)
        if "horizon" in wanted and "horizon" not in choice and not horizons:
            horizon.choose_horizon(choice)
        by_model = "y_pred" in wanted and not {"y_pred", "residual"} & set(choice.found)
        if by_model:
            forecasts.choose_models(choice, self.memory.models)
        if "y_pred" in choice and choice.sample.is_our_output(choice["y_pred"]):
            _read_as_our_output(choice)
        if choice.sample.has_own_names:
            _keep_own_bounds(choice)
        forecasts.point_out_other_horizons(choice)
        forecasts.check_bounds(choice)
        bounded = self.memory.bounded
        for column in choice.found.get("y_pred", ()) if by_model or horizons else ():
            bounded += [column.name] * (column.name not in bounded)
        forecasts.list_forecasts(choice, horizons, self.alpha, bounded, self._needs_bounds)


def _read_as_our_output(choice: Choice) -> None:
    for bound in {"lower", "upper"} - choice.flagged:
        choice.found.pop(bound, None)
    choice.is_our_output, choice.alpha = True, choice.sample.beside(choice["y_pred"]).get("alpha")
    choice.notes.append(
        "these are intervals from ocp-stream, so only one level is read, and its bounds only with "
        "--lower-col and --upper-col"
    )


def _keep_own_bounds(choice: Choice) -> None:
    """Beside our own names, a `lower_bound` may well be a limit that the outcome should keep to."""
    if unused := [choice.found.pop(f)[0] for f in ("lower", "upper") if f in choice.guessed]:
        choice.warnings.append(
            f"not using {listed(unused)}; for a model's bounds, pass --lower-col and --upper-col"
        )


def _yield_to_the_flag(choice: Choice) -> None:
    """Another input has the outcomes that --y-col names, so a guess here must be a good one."""
    outcome = choice["y"]
    misfit = "y_pred" in choice and far_apart(outcome, choice["y_pred"])
    if outcome.bare in names.LOOSE["y"] or is_constant(outcome, choice.series) or misfit:
        choice.drop_guesses("y")
        choice.notes.append(f"{outcome} is not the outcome, since --y-col names another")
    else:
        choice.warnings.append(f"it has no column for --y-col, so {outcome} is its outcome")


def _could_be_key(column: Column) -> bool:
    if names.match("key", column.name) == Match.OWN:
        return True
    if column.bare == "id":
        # An `id` that never repeats numbers the rows, and on a topic it may name a request.
        cells = list(map(str, column.all_cells()))
        return len(set(cells)) < len(cells) and not column.sample.is_live
    # A `sensor` of 21.53 is a reading.
    readings = column.holds_numbers and not column.holds_whole_numbers
    return not readings or len(set(column.filled)) <= max(1, len(column.filled) // 2)
