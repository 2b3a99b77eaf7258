"""What a simulation's recording holds so that it can be run again, written and read."""

import dataclasses
import logging
from pathlib import Path

from msgspec.structs import replace

from ...nodes.recorder import Conditions, Recorder, Recording, installed_version
from ..files.topology.document import read_yaml
from ..files.topology.writer import to_yaml
from ..model.topology import Topology
from .experiment import Experiment

_log = logging.getLogger("gridfleet.simulation")


def describe(recorder: Recorder, experiment: Experiment, *, skip: bool, trace: bool) -> None:
    # With no origins, a feed's values are written in place of the feed, which would answer otherwise the next time.
    topology = dataclasses.replace(experiment.planned.written_out(), duration=experiment.duration, origins={})
    recorder.describe(to_yaml(_with_fixed_start(topology)))
    faults = experiment.network
    recorder.describe_run(
        Conditions(faults.seed, faults.delay, faults.jitter, faults.loss, experiment.duration, skip, trace)
    )


def _with_fixed_start(topology: Topology) -> Topology:
    """`start: now` would be another moment the next time."""
    if not (topology.horizon and topology.horizon.wall_clock):
        return topology
    horizon = replace(topology.horizon, wall_clock=False)
    buses = {n: replace(bus, day=bus.day and replace(bus.day, horizon=horizon)) for n, bus in topology.buses.items()}
    return dataclasses.replace(topology, buses=buses)


def is_recording(source: object) -> bool:
    return isinstance(source, str | Path) and str(source).lower().endswith(".mcap")


def stale_tuning(**changes: object) -> tuple[str, ...]:
    """A note, if a rerun is given any of these options, for which a fresh run would be tuned otherwise."""
    changed = [name for name, value in changes.items() if value is not None]
    if not changed:
        return ()
    return (
        f"the law keeps the recording's parameters, which were not tuned for this {' or '.join(changed)}; "
        "to tune it afresh, run the topology itself",
    )


def recorded_run(path: Path) -> tuple[Topology, Conditions]:
    """The files of any classes that it names are looked for beside it."""
    recording = Recording(path)
    recording.read_metadata()
    if recording.topology is None:
        raise ValueError(f"{path} holds no topology, so it cannot be run again; `replay` shows it")
    if recording.conditions is None:
        _log.warning("%s holds no seed, delay or loss, so its topology runs without them", path)
    elif recording.version != installed_version():
        _log.warning("%s was made by gridfleet %s, so this run may differ", path, recording.version)
    conditions = recording.conditions or Conditions(0, 0.0, 0.0, 0.0, None, skip=True, trace=False)
    return read_yaml(recording.topology, path), conditions
