import json
import resource
import signal
from pathlib import Path

import pytest
from gridfleet.launch import load, read_recording
from gridfleet.nodes.recorder import Recording
from harness import cli, kinds, report_of, wait_for, write
from mcap.reader import make_reader
from oracle import changed, ring

STEPS = [{"at": 2, "bus": 2, "demand": 400}, {"at": 4, "bus": 2, "online": False}]


def essence(report):
    return {key: report[key] for key in ("state", "time", "cost", "mismatch", "buses", "events")}


def test_mcaps_own_reader_opens_it_and_its_replay_is_the_live_run():
    live = report_of("up", write(ring(scenario=STEPS)), "--port", 0, "--until-settled", "--record", "run.mcap")
    assert {"infeasible", "left", "settled"} <= set(kinds(live))
    assert essence(report_of("replay", "run.mcap")) == essence(live)
    with open("run.mcap", "rb") as file:
        reader = make_reader(file, validate_crcs=True)
        notes = {record.name: record.metadata for record in reader.iter_metadata()}
        schema, channel, message = list(reader.iter_messages(topics=["ring/bus/1/state"]))[-1]
    assert notes["gridfleet"]["format"] == "1"
    assert load(write(notes["topology"]["yaml"], "stored.yaml")).scenario == load("grid.json").scenario
    assert (schema.encoding, channel.message_encoding) == ("jsonschema", "json")
    assert json.loads(schema.data)["properties"]["output"] == {"type": "number"}
    assert json.loads(message.data)["output"] == live["buses"]["1"]["output"]


@pytest.mark.slow
def test_a_late_monitor_records_and_a_replay_commands_nothing(processes):
    up, spy = processes.fleet(ring())
    monitor = processes.start("monitor", "--record", "late.mcap", "--json")
    monitor.expect("settled")
    spy.command(2, "demand", "+100%")
    monitor.expect("settled", times=2)
    assert monitor.stop() == 0
    assert essence(report_of("replay", "late.mcap")) == essence(json.loads("".join(monitor.out)))
    recording = Recording(Path("late.mcap"))
    assert any("/set/" in entry.topic for entry in list(recording))
    assert len(load(write(recording.topology, "seen.yaml")).edges) == 6
    spy.await_dispatch(changed(ring(), d2=60))
    assert up.text.count("changed") == 1


def test_a_recording_cut_short_by_sigkill_opens(processes):
    up, _ = processes.fleet(ring(), "--record", "run.mcap")
    up.expect("settled")
    wait_for(lambda: "settled" in kinds(read_recording("run.mcap").report), "the event to reach the disk")
    up.stop(signal.SIGKILL)
    result = cli("replay", "run.mcap")
    assert "cut short" in result.stderr
    assert "Settled" in result.stdout
    whole = Path("run.mcap").read_bytes()
    times = []
    for size in range(len(whole) // 20, len(whole), len(whole) // 20):
        Path("cut.mcap").write_bytes(whole[:size])
        times.append(read_recording("cut.mcap").report["time"])
    assert times == sorted(times)
    assert times[-1] > 0


def test_an_existing_file_is_never_overwritten_unasked():
    write("precious", "run.mcap")
    for command in (["simulate"], ["up", "--port", 0]):
        assert "--force" in cli(*command, "--record", "run.mcap", code=2).stderr
    assert "not a gridfleet recording" in cli("replay", "run.mcap", code=2).stderr
    assert Path("run.mcap").read_text() == "precious"
    cli("simulate", "--duration", 0.2, "--record", "run.mcap", "--force")
    write("bus,demand", "buses.csv")
    assert "--force" in cli("plot", "run.mcap", "-o", "buses.csv", code=2).stderr


@pytest.mark.slow
def test_a_full_disk_is_one_clear_error_and_the_fleet_runs_on(processes):
    def small_disk():
        resource.setrlimit(resource.RLIMIT_FSIZE, (40_000, resource.RLIM_INFINITY))

    broker = processes.start("broker", "--port", 0)
    up = processes.start("up", write(ring()), "--broker", broker.url, "--record", "run.mcap", preexec_fn=small_disk)
    up.expect("the recording run.mcap stopped: .*the fleet runs on")
    cli("set", 2, "demand", 40)
    processes.spy(broker.url).await_dispatch(changed(ring(), d2=40))
    assert up.stop() == 1
    assert up.text.count("stopped") == 1
    assert read_recording("run.mcap").time.size
