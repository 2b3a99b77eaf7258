"""Commands that work on files alone."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from .options import Ac, Force, Json, Model, Source, Tuning, seconds, share


def solve(topology: Source = "ieee30", *, model: Model, ac: Ac = False, json: Json = False) -> int:
    """Print the central optimum, before any scenario step.

    Example: gridfleet solve case118.m
    """
    from ..study import solution
    from . import words

    report = solution.solve(model.load(topology, ac=ac), ac=ac)
    words.show(report, json, words.solution)
    return words.exit_code(report)


def check(
    topology: Source = "ieee30",
    *,
    tuning: Tuning,
    model: Model,
    gap: Annotated[str | None, Option(metavar="P%", help="Find a lee-shim gain and period for this cost gap.")] = None,
    json: Json = False,
) -> int:
    """Predict a fleet: its assumptions, feasibility, stability and cost gap.

    It exits 3 if the fleet starts infeasible, and 4 if it is unstable at any stage.

    Example: gridfleet check ieee30 --gap 0.1%
    """
    from ..study import prediction
    from . import words

    report = prediction.check(
        model.load(topology),
        law=tuning.law,
        gain=tuning.gain,
        period=seconds(tuning.period, "--period"),
        gap=None if gap is None else share(gap, "--gap"),
    )
    words.show(report, json, words.prediction)
    return words.exit_code(report)


def convert(
    topology: Source,
    out: Annotated[Path, Argument(metavar="OUT.yaml", help="The file to write.")],
    *,
    model: Model,
    force: Force = False,
) -> None:
    """Write any case as an editable topology file.

    Example: gridfleet convert case118.m grid.yaml
    """
    from ..files.topology.writer import save
    from .words import say

    given = model.load(topology, feeds=False)
    save(given, out, overwrite=force)
    say(f"wrote {out}: {len(given.buses)} buses and {len(given.edges)} edges")


def example(
    name: Annotated[str | None, Argument(help="Leave it out to list them.")] = None, force: Force = False
) -> None:
    """Copy a bundled example, with any code or table that it uses, into this folder.

    Example: gridfleet example three-bus
    """
    import re

    from ...nodes.framework.text import quoted, suggest
    from ..files.finding import EXAMPLES, examples
    from .words import say

    texts = {each: (EXAMPLES / f"{each}.yaml").read_text("utf-8") for each in examples()}
    if name is None:
        say(*(f"{each:<14}{text.partition(chr(10))[0].lstrip('# ')}" for each, text in texts.items()))
        return
    if name not in texts:
        raise ValueError(f"no example {quoted(name)}; {suggest(name, texts)}")
    files = [f"{name}.yaml", *dict.fromkeys(re.findall(r"(?:class|forecast): (\w+\.(?:py|csv))", texts[name]))]
    if not force and (taken := [file for file in files if Path(file).exists()]):
        raise ValueError(f"{taken[0]} exists; move it, or give --force to replace it")
    for file in files:
        Path(file).write_bytes((EXAMPLES / file).read_bytes())
        say(f"wrote {file}")


def replay(
    recording: Annotated[Path, Argument(help="A file made with --record.")],
    speed: Annotated[str | None, Option(metavar="X|max", help="By default 1 on a terminal, and max elsewhere.")] = None,
    json: Json = False,
) -> None:
    """Show a recording in the monitor. It never touches a live fleet.

    Example: gridfleet replay run.mcap --speed 4
    """
    from ...nodes.bus.data import in_range
    from ..recordings import replay as player
    from . import words

    factor = (
        None
        if speed is None
        else float("inf")
        if speed == "max"
        else in_range("--speed", share(speed, "--speed"), 1e-3)
    )
    words.show(player.replay(recording, factor, quiet=json), json, words.run)


def plot(
    recordings: Annotated[list[Path], Argument(help="One recording, or several to overlay.")],
    output: Annotated[Path, Option("--output", "-o", metavar="FILE", help="A .png, .svg, .pdf or .csv file.")],
    start: Annotated[str, Option("--from", metavar="S", help="The start of the time window.")] = "0",
    end: Annotated[str | None, Option("--to", metavar="S", help="Its end. A short window shows every step.")] = None,
    buses: Annotated[str | None, Option(metavar="BUSES", help="Only these, such as 1-5,16.")] = None,
    panels: Annotated[
        str | None,
        Option(
            metavar="NAMES", help="day, or any of price, cost, output, mismatch, flow, loss, error, voltage, profile."
        ),
    ] = None,
    force: Force = False,
) -> None:
    """Draw the paper's four figures from recordings, or a horizon's day, or export their series.

    Example: gridfleet plot run.mcap -o run.png
    """
    from ...nodes.framework.text import quoted, suggest
    from ..recordings import day, figures
    from . import words

    window = seconds(start, "--from", 0.0) or 0.0, seconds(end, "--to") or float("inf")
    if window[0] >= window[1]:
        raise ValueError("--from must come before --to")
    chosen = [name.strip() for name in panels.split(",")] if panels is not None else []
    for name in set(chosen) - figures.PANELS.keys() if chosen != ["day"] else ():
        raise ValueError(f"no panel {quoted(name)}; {suggest(name, figures.PANELS)}")
    figures.check_target(output, force)
    sizes = [path.stat().st_size if path.is_file() else 0 for path in recordings]
    with words.progress("reading") as advance:
        traces = [
            figures.read(path, window, lambda done, n=n: advance(sum(sizes[:n]) + done, sum(sizes)))
            for n, path in enumerate(recordings)
        ]
    if len({trace.label for trace in traces}) < len(traces):
        for trace, path in zip(traces, recordings, strict=True):
            trace.label = str(path)
    kind = output.suffix.lower()[1:]
    if chosen == ["day"] or (not chosen and len(traces) == 1 and "plan" in traces[0].run.report):
        content = day.export(traces, buses) if kind == "csv" else day.draw(traces, buses, kind)
    elif kind == "csv":
        content = figures.export(traces, window, buses)
    else:
        content = figures.draw(traces, window, buses, chosen or figures.usual_panels(traces), kind)
    try:
        output.write_bytes(content)
    except OSError as error:
        raise ValueError(f"cannot write {output}: {error.strerror}") from None
    words.say(f"wrote {output}")
