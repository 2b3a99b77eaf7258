"""Options that several commands share, and the one place where errors become exit codes."""

import dataclasses
import functools
import inspect
import sys
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, cast

import typer
from typer import Argument, Option
from typer.core import TyperCommand, TyperGroup

if TYPE_CHECKING:
    from ...broker.endpoint import Credentials, Endpoint
    from ..model.topology import Topology

FAILED, BAD_INPUT, INFEASIBLE, UNSETTLED = 1, 2, 3, 4


def _topologies(incomplete: str) -> list[str]:
    import glob

    examples = [path.stem for path in (Path(__file__).parent.parent / "examples").glob("*.yaml")]
    paths = [
        p
        for p in glob.glob(f"{glob.escape(incomplete)}*")
        if p.endswith((".yaml", ".yml", ".json", ".m", ".mat", ".csv", ".xlsx")) or Path(p).is_dir()
    ]
    return sorted(name for name in examples + paths if name.startswith(incomplete))


Source = Annotated[
    str,
    Argument(
        metavar="TOPOLOGY",
        help="A topology file, a MATPOWER case, a table of generators or a bundled example.",
        autocompletion=_topologies,
    ),
]
Json = Annotated[bool, Option("--json", help="Print one JSON object, and nothing else, on standard output.")]
State = Annotated[Path | None, Option(metavar="DIR", help="Keep settings, forecasts and charge here, across restarts.")]
Force = Annotated[bool, Option("--force", help="Replace what is already there.")]
Record = Annotated[Path | None, Option(metavar="FILE", help="Write every message to an MCAP file.")]
Duration = Annotated[str | None, Option(metavar="S", help="Stop after this many seconds.")]
Network = Annotated[
    str | None,
    Option(metavar="MODEL", help="none; dc, which keeps within the lines' limits; dc-losses; or ac, with voltages."),
]
Ac = Annotated[bool, Option("--ac", help="Check the final dispatch with an AC power flow.")]
Agree = Annotated[bool, Option("--agree", help="Have the buses agree on setpoints that devices can follow.")]
Drive = Annotated[bool, Option("--drive", help="Write to the devices; without it they are only read.")]
Emulate = Annotated[bool, Option("--emulate", help="Drive emulators on this machine, in place of the devices.")]
_ACCESS = "Access"


@dataclass
class Model:
    network: Network = None
    demand: Annotated[
        str | None, Option(metavar="MW", help="A total for the buses to share, as for a table of generators.")
    ] = None
    start: Annotated[
        str | None, Option(metavar="now|TIME", help="When the horizon starts, such as '2031-05-06 16:45'.")
    ] = None

    def options(self) -> dict[str, Any]:
        """As `load` takes them."""
        from ...nodes.dispatch.model.units import MEGAWATTS
        from ...nodes.framework.text import parse_number

        try:
            demand = None if self.demand is None else parse_number(self.demand, MEGAWATTS)
        except ValueError as error:
            raise ValueError(f"--demand: {error}") from None
        return {"network": self.network, "demand": demand, "start": self.start}

    def load(self, source: str, *, agree: bool = False, quiet: bool = False, **more: Any) -> "Topology":
        """`more` are further keywords of `load`."""
        from ...nodes.framework.text import printable
        from ..files import load

        topology = load(source, agree=agree or None, **self.options(), **more)
        for note in () if quiet else topology.notes:
            print(f"note: {printable(note, 4000)}", file=sys.stderr)
        return topology


@dataclass
class Tuning:
    law: Annotated[
        str | None, Option(metavar="NAME", help="exact, bids, lee-shim, file.py:Class, or in simulation central.")
    ] = None
    gain: Annotated[float | None, Option(metavar="K", help="The law's coupling gain.")] = None
    period: Annotated[
        str | None, Option(metavar="S", help="The sampling time of buses that have none of their own.")
    ] = None


@dataclass
class Ending:
    duration: Annotated[str | None, Option(metavar="S", help="Stop at this fleet time.")] = None
    until_settled: Annotated[
        bool, Option("--until-settled", help="Stop at the first verdict after the scenario: exit 0, 3 or 4.")
    ] = False
    pace: Annotated[
        str | None, Option(metavar="S", help="Fleet seconds for each row of a profile, or interval of a horizon.")
    ] = None
    no_scenario: Annotated[bool, Option("--no-scenario", help="Leave out the scenario and the demand profile.")] = False


@dataclass
class Simulated:
    communication: Annotated[
        str | None, Option(metavar="SHAPE", help="Who talks, in place of the edges: ring, path, star or complete.")
    ] = None
    delay: Annotated[str | None, Option(metavar="S", help="How late each edge message is.")] = None
    jitter: Annotated[str | None, Option(metavar="S", help="A further random delay, of up to this much.")] = None
    loss: Annotated[str | None, Option(metavar="P", help="The share of edge messages lost: 0.3 or 30%.")] = None
    seed: Annotated[int | None, Option(metavar="N", help="For the jitter, the loss, and your law's own draws.")] = None
    no_skip: Annotated[bool, Option("--no-skip", help="Step through the waits of a settled fleet too.")] = False

    def options(self) -> dict[str, Any]:
        """As `simulate` takes them, with None for what was not given."""
        return {
            "communication": self.communication,
            "delay": seconds(self.delay, "--delay", 0.0),
            "jitter": seconds(self.jitter, "--jitter", 0.0),
            "loss": None if self.loss is None else share(self.loss, "--loss"),
            "seed": self.seed,
        }


@dataclass
class Login:
    credentials: Annotated[
        Path | None,
        Option(metavar="FILE", help="A credentials file, such as `split` writes.", rich_help_panel=_ACCESS),
    ] = None
    username: Annotated[str | None, Option(metavar="NAME", help="Or GRIDFLEET_USERNAME.", rich_help_panel=_ACCESS)] = (
        None
    )
    password_file: Annotated[
        Path | None, Option(metavar="FILE", help="Or GRIDFLEET_PASSWORD.", rich_help_panel=_ACCESS)
    ] = None
    ca: Annotated[
        Path | None,
        Option(metavar="FILE", help="The CA that signed the other side.", rich_help_panel=_ACCESS),
    ] = None
    cert: Annotated[Path | None, Option(metavar="FILE", help="This side's certificate.", rich_help_panel=_ACCESS)] = (
        None
    )
    key: Annotated[Path | None, Option(metavar="FILE", help="The certificate's key.", rich_help_panel=_ACCESS)] = None

    def gather(self) -> "Credentials":
        from ...broker.endpoint import gather_credentials

        files = {"ca": self.ca, "cert": self.cert, "key": self.key}
        return gather_credentials(self.credentials, self.password_file, username=self.username, **files)


@dataclass
class Remote(Login):
    broker: Annotated[str | None, Option(metavar="URL", help="The broker; by default, the one running here.")] = None
    fleet: Annotated[str | None, Option(metavar="NAME", help="The fleet's name, if there are several.")] = None

    def find(self) -> "tuple[Endpoint, str]":
        from ..running.remote import find

        return find(self.broker, self.fleet, self.gather())


def seconds(text: str | None, option: str, low: float = 1e-6) -> float | None:
    from ...nodes.bus.data import in_range
    from ...nodes.framework.text import SECONDS, parse_number

    try:
        return None if text is None else in_range("it", parse_number(text, SECONDS), low)
    except ValueError as error:
        raise ValueError(f"{option}: {error}") from None


def share(text: str, option: str) -> float:
    """`30%` or `0.3`."""
    from ...nodes.framework.text import parse_number

    try:
        return parse_number(text.removesuffix("%")) / (100 if text.endswith("%") else 1)
    except ValueError as error:
        raise ValueError(f"{option}: {error}") from None


class _Plain:
    """Help with no Python types in it: an option shows its own word for its value, and a flag nothing."""

    def get_params(self, ctx: Any) -> Any:
        parameters: list[Any] = cast(Any, super()).get_params(ctx)
        for parameter in parameters:
            word: str | None = parameter.metavar if parameter.param_type_name == "option" else None
            parameter.display_type_rich = functools.partial(_constant, word)
        return parameters


def _constant(value: str | None, ctx: object) -> str | None:
    return value


class Group(_Plain, TyperGroup):
    pass


class _Command(_Plain, TyperCommand):
    pass


def command(app: typer.Typer, function: Callable[..., int | None], panel: str) -> None:
    """Register a command. A parameter that is a dataclass of options stands for all its fields."""
    groups: dict[str, Any] = {}
    parameters: list[inspect.Parameter] = []
    for parameter in inspect.signature(function).parameters.values():
        if dataclasses.is_dataclass(parameter.annotation):
            groups[parameter.name] = parameter.annotation
            parameters += [
                inspect.Parameter(f.name, parameter.KEYWORD_ONLY, default=f.default, annotation=f.type)
                for f in dataclasses.fields(parameter.annotation)
            ]
        else:
            parameters.append(parameter.replace(kind=parameter.KEYWORD_ONLY))

    def run(**values: Any) -> None:
        for name, group in groups.items():
            values[name] = group(**{f.name: values.pop(f.name) for f in dataclasses.fields(group)})
        raise typer.Exit(_guarded(lambda: function(**values)))

    run.__dict__["__signature__"] = inspect.Signature(parameters)
    run.__annotations__ = {parameter.name: parameter.annotation for parameter in parameters}
    text, _, example = inspect.cleandoc(function.__doc__ or "").rpartition("\n\n")
    name = function.__name__.rstrip("_")
    # `set 5 demand -20%` must not take -20% for an option.
    settings = {"ignore_unknown_options": name in ("set", "pub", "call")}
    text = "\n\n".join(" ".join(paragraph.split()) for paragraph in text.split("\n\n"))
    app.command(name, cls=_Command, help=text, epilog=example, rich_help_panel=panel, context_settings=settings)(run)


def _guarded(function: Callable[[], int | None]) -> int:
    from ...broker.endpoint import BrokerError
    from ...nodes.dispatch.model.problem import Unsolved
    from ...nodes.framework.logs import log_to_stderr
    from ...nodes.framework.loop import Interrupted
    from ...nodes.framework.text import printable
    from ..files.syntax.faults import TopologyError
    from ..running.supervisor import LaunchError

    log_to_stderr()
    try:
        return function() or 0
    except BrokenPipeError:
        return 0
    except Interrupted:
        return 130
    except (ValueError, BrokerError, LaunchError, Unsolved, OSError) as error:
        for line in str(error).splitlines() if isinstance(error, TopologyError) else [str(error)]:
            print(f"error: {printable(line, 20_000)}", file=sys.stderr)
        return BAD_INPUT if isinstance(error, ValueError) else FAILED
