"""Many simulations of one topology, with a row for each combination of the values that are varied."""

import contextlib
import functools
import inspect
import logging
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple, cast

from msgspec.structs import replace

from ...nodes.dispatch.model.units import MEGAWATTS
from ...nodes.framework.optional import library
from ...nodes.framework.text import quoted, suggest
from ..files import load
from ..files.topology.keywords import chosen_law
from ..model.topology import LawSpec, Topology
from ..study.arrays.fleet import NeedsNodes
from ..study.parallel import in_parallel
from ..study.varying import combinations
from .experiment import quantity, set_up
from .trial import Row, Trial, optimal_cost

ENGINES = "arrays", "nodes"
RESULTS = "periods", "seconds", "gap", "mismatch", "messages", "state", "engine", "error"

_KEYWORDS = (*list(inspect.signature(set_up).parameters)[1:], "skip")
_MODEL = "network", "demand", "start"  # those that decide how the topology is read
_OF_ONE_RUN = "record", "overwrite", "series", "ac", "on_event", "on_progress", "on_sample"
_LAW_PREFIX = "law."  # says that a name is a law's parameter, where it could be something else
_log = logging.getLogger("gridfleet.sweep")

Choices = Mapping[str, Any]


class _Outcome(NamedTuple):
    row: Row
    notes: tuple[str, ...]
    why_nodes: str | None = None  # what the arrays could not run


class Sweep:
    """Making one checks what all its runs share, and raises ValueError. `run` then fills in `rows`."""

    def __init__(
        self, source: Topology | str | Path, vary: Choices, fixed: Choices, *, engine: str | None, trace: bool
    ) -> None:
        if engine not in (None, *ENGINES):
            raise ValueError(f"no engine {quoted(engine)}; {suggest(str(engine), ENGINES)}")
        self._source = source
        self._engine = engine
        self._trace = trace
        self._fixed = fixed
        self.combinations = combinations(vary)
        self.varied = list(vary)
        self.columns = [*vary, *RESULTS, *["trace"] * trace]
        self.notes: dict[str, None] = {}  # on what the runs assumed, each once
        self.why_nodes: dict[str, None] = {}
        self._rows: dict[int, Row] = {}
        self._load = functools.lru_cache(4)(self._read)
        self._optima: dict[object, float | None] = {}
        self.topology = self._first_that_loads()
        self._check_names()

    def _read(self, network: str | None, demand: float | None, start: str | None) -> Topology:
        return load(self._source, network=network, demand=demand, start=start)

    def _model(self, choices: Choices) -> tuple[Any, ...]:
        return choices.get("network"), quantity("the demand", choices.get("demand"), MEGAWATTS), choices.get("start")

    def _first_that_loads(self) -> Topology:
        errors: dict[str, ValueError] = {}
        for varied in self.combinations:
            choices = {**self._fixed, **varied}
            model = repr([choices.get(name) for name in _MODEL])
            if model not in errors:
                try:
                    return self._load(*self._model(choices))
                except ValueError as error:
                    errors[model] = error
        raise next(iter(errors.values()))

    def _check_names(self) -> None:
        """A name that is no keyword must be a parameter of one of the laws. A user's law may take any."""
        parameters = self._law_parameters()
        named = {*self.varied, *self._fixed}
        for name in (*self.varied, *self._fixed):
            if name in self.varied and name in self._fixed:
                raise ValueError(f"{name} is both varied and given one value; leave out one of the two")
            if f"{_LAW_PREFIX}{name}" in named and (name == "gain" or name not in _KEYWORDS):
                raise ValueError(f"{name} and {_LAW_PREFIX}{name} are the same thing; leave out one of the two")
            if name in _OF_ONE_RUN:
                raise ValueError(f"a sweep takes no {name}; call `simulate` with the values of the row that you want")
            if name in (*RESULTS, "trace"):
                raise ValueError(f"{name} cannot be varied; if it is a parameter of your law, call it law.{name}")
            if name not in _KEYWORDS and parameters is not None and _parameter(name) not in parameters:
                hint = suggest(str(name), [*_KEYWORDS, *parameters])
                raise ValueError(f"{quoted(name)} is no option of `simulate`, and no parameter of the law; {hint}")

    def _law_parameters(self) -> list[str] | None:
        """Those of the sweep's laws, or None where one is a user's, or is unsound and will fail in its own rows."""
        chosen = [{**self._fixed, **varied}.get("law") for varied in self.combinations]
        parameters: list[str] = []
        for choice in {id(each): each for each in chosen}.values():
            try:
                kind = chosen_law(choice or self.topology.law, self.topology.law).kind
            except ValueError:
                return None
            if kind is None:
                return None
            parameters += kind.traits.parameters
        return parameters

    @property
    def rows(self) -> list[Row]:
        """Those that have finished, in the order of the combinations."""
        return [self._rows[index] for index in sorted(self._rows)]

    def run(self, workers: int | None, *, progress: bool) -> None:
        from rich.console import Console
        from rich.progress import MofNCompleteColumn, Progress

        console = Console(stderr=True)
        bar = Progress(
            *Progress.get_default_columns(),
            MofNCompleteColumn(),
            console=console,
            transient=True,
            auto_refresh=False,  # a thread that writes could hold a lock just as a worker is forked
            redirect_stdout=False,
            redirect_stderr=False,
            disable=not (progress and (console.is_terminal or console.is_jupyter)),
        )
        with bar, contextlib.closing(in_parallel(self._run_one, self.combinations, workers)) as finished:
            task = bar.add_task("sweeping", total=len(self.combinations))
            for index, outcome in finished:
                self._keep(index, outcome)
                bar.update(task, advance=1, refresh=True)

    def _keep(self, index: int, outcome: _Outcome | Exception) -> None:
        if isinstance(outcome, Exception):
            outcome = _Outcome({"state": "failed", "error": str(outcome)}, ())
        shown = {name: _shown(value) for name, value in self.combinations[index].items()}
        self._rows[index] = dict.fromkeys(self.columns) | shown | outcome.row
        self.notes |= dict.fromkeys(outcome.notes)
        if outcome.why_nodes:
            self.why_nodes[outcome.why_nodes] = None

    def _run_one(self, varied: Choices) -> _Outcome:
        choices = {**self._fixed, **varied}
        model = self._model(choices)
        topology = self._load(*model)
        keywords = {name: choices[name] for name in _KEYWORDS if name in choices and name not in (*_MODEL, "skip")}
        parameters = {_parameter(name): value for name, value in choices.items() if name not in _KEYWORDS}
        if parameters:
            keywords["law"] = _with_parameters(keywords.get("law"), parameters, topology.law)
        experiment = set_up(topology, **keywords)
        tuned = experiment.planned.topology

        def optimum() -> float | None:
            key = model, tuple(tuned.edges)
            if key not in self._optima:
                self._optima[key] = optimal_cost(tuned)
            return self._optima[key]

        why_nodes = None
        if self._engine != "nodes":
            try:
                trial = Trial(experiment, optimum, trace=self._trace)
                return _Outcome(trial.on_arrays(), trial.notes)
            except NeedsNodes as error:
                if self._engine:
                    raise
                why_nodes = error.what
        trial = Trial(experiment, optimum, trace=self._trace)
        row = trial.on_nodes(skip=choices.get("skip", True))
        return _Outcome(row, trial.notes, why_nodes)


def _shown(value: Any) -> object:
    """A table would show a networkx graph as its nodes, so it gets its name or else its edges."""
    if not hasattr(value, "is_directed"):
        return value
    joint = ">" if value.is_directed() else "-"
    return value.name or " ".join(f"{first}{joint}{second}" for first, second in value.edges())


def _parameter(name: object) -> str:
    return str(name).removeprefix(_LAW_PREFIX)


def _with_parameters(choice: object, parameters: Choices, own: LawSpec) -> object:
    """A choice of law that also has these parameters. `own` is the topology's law."""
    if isinstance(choice, LawSpec):
        return replace(choice, parameters=choice.parameters | dict(parameters))
    if isinstance(choice, Mapping):
        given = cast(Choices, choice)
        if twice := sorted(given.keys() & parameters.keys()):
            raise ValueError(f"{twice[0]} is given twice, by itself and in the law; leave out one of the two")
        return {**given, **parameters}
    if choice is None or choice == own.name:
        return dict(parameters)
    is_a_name = isinstance(choice, str) and ":" not in choice
    return {"name" if is_a_name else "class": choice, **parameters}


def sweep(
    topology: Topology | str | Path = "ieee30",
    vary: Choices | None = None,
    *,
    engine: str | None = None,
    trace: bool = False,
    workers: int | None = None,
    progress: bool = True,
    **options: Any,
) -> Any:
    """Simulate each combination of the values in `vary`, on all cores, and return a pandas table with a row for each.

    `vary` and `options` take the keywords of `simulate`, and the law's parameters. A row has the varied values, the
    `periods` and `seconds` until cost and balance stay within 0.01%, the final `gap` and `mismatch`, the `messages`
    that were heard, the final `state` and the `engine`. A run that fails has its `error`. With `trace`, a row also has
    the run's error after each period. `engine` forces "arrays" or "nodes", and `workers` is how many processes to use.
    """
    pandas = library("pandas", "a sweep's table")
    study = Sweep(topology, {} if vary is None else vary, options, engine=engine, trace=trace)
    study.run(workers, progress=progress)
    for note in study.notes:
        _log.warning("%s", note)
    table = pandas.DataFrame(study.rows, columns=study.columns)
    return table.astype(dict.fromkeys(("periods", "seconds", "gap", "mismatch"), float))
