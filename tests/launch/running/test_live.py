"""`gridfleet up` and the commands around it, on real brokers and real processes."""

import json
import re
import shutil
import signal
import socket
import subprocess
from pathlib import Path

import pytest
import reference
from harness import PATIENCE, alive, cli, in_order, kinds, need, report_of, wait_for, write
from oracle import changed, ring, unit


@pytest.mark.slow
def test_the_papers_scenario(kind):
    report = report_of("up", "ieee30", "--duration", 45, "--broker", kind, "--port", 0)
    assert report["cost"] == pytest.approx(reference.PAPER_STAGES[3]["cost"], rel=1e-3)
    assert abs(report["mismatch"]) < 0.1
    events = [(event["kind"], event["bus"]) for event in report["events"]]
    settled = ("settled", None)
    story = [settled, ("changed", "5"), settled, ("left", "1"), ("infeasible", None), ("rejoined", "1"), settled]
    assert in_order(story, events), events
    assert events.index(("infeasible", None)) > events.index(("left", "1"))


@pytest.mark.slow
def test_the_papers_scenario_under_the_exact_law():
    stages = report_of("up", "ieee30", "--law", "exact", "--until-settled", "--port", 0)["stages"]
    first, later = reference.IEEE30_COST, reference.IEEE30_LATER_COST
    assert [stages[n]["cost"] for n in (0, 1, 3)] == pytest.approx([first, later, later], rel=1e-4)
    assert stages[2]["summary"] == "Infeasible: 34.4 MW short, every generator at its maximum"


@pytest.mark.slow
def test_the_table_of_sampling_times_settles():
    report = report_of("up", "ieee30-async", "--until-settled", "--port", 0, "--processes", 2)
    assert report["cost"] == pytest.approx(reference.PAPER_ASYNC["cost"], rel=1e-3)


def test_any_mqtt_client_sees_the_edges_and_changes_a_demand(processes):
    need(shutil.which("mosquitto_pub"), "Mosquitto's clients are not installed")
    up = processes.start("up", "--no-scenario", "--port", 0)
    where = ["-h", "127.0.0.1", "-p", up.url.rpartition(":")[2]]
    heard = subprocess.check_output(
        ["mosquitto_sub", *where, "-v", "-t", "ieee30/edge/#", "-C", "2000"], timeout=PATIENCE
    )
    messages = dict(line.split(b" ", 1) for line in heard.splitlines())
    assert len(messages) == 82
    assert all(set(json.loads(payload)) <= {"lambda", "period", "gain", "hears"} for payload in messages.values())
    subprocess.run(
        ["mosquitto_pub", *where, "-t", "ieee30/bus/5/set/demand", "-m", "120"], check=True, timeout=PATIENCE
    )
    up.expect(r"(?s)demand is now 120.*settled")
    assert "ambiguous" in cli("set", 5, "demand", "80%", code=2).stderr
    buses = report_of("status")["buses"].values()
    assert sum(bus["output"] - bus["loss"] for bus in buses) == pytest.approx(283.4 - 94.2 + 120, abs=0.02)


@pytest.mark.slow
def test_the_operators_commands(processes, kind):
    up, spy = processes.fleet(ring(), "--broker", kind)
    assert cli("set", 2, "demand", "-20%").stdout == "bus 2: demand is now 24.0\n"
    assert cli("get", 2, "demand").stdout == "24.0\n"
    assert report_of("get", 1)["cost"] == {"linear": 2, "quadratic": 0.05}
    cli("leave", 3)
    spy.await_dispatch(changed(ring(), without="3", d2=24))
    late = report_of("status", "--broker", up.url, env={"GRIDFLEET_RUNTIME_DIR": "elsewhere"})
    assert (late["fleet"], late["buses"]["3"]["presence"], late["buses"]["2"]["demand"]) == ("ring", "left", 24)
    assert late["buses"]["2"]["real_period"] >= 0.018
    assert re.search(r"bus-1 +\S+ +\d+ +6 ", cli("status").stdout)
    cli("join", 3)
    spy.await_dispatch(changed(ring(), d2=24))
    assert "did not answer" in cli("set", 99, "demand", 1, "--timeout", 0.5, code=1).stderr
    for topic in ("edge/+/2", "ring/edge/+/2"):
        assert re.fullmatch(r'(ring/edge/[13]/2 \{"lambda".*\n){3}', cli("echo", topic, "--count", 3).stdout)
    assert "on 12 topics" in processes.start("hz", "edge/#").expect(r".*on 12 topics.*")


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM, signal.SIGHUP, signal.SIGKILL], ids=lambda n: n.name)
def test_no_process_or_file_outlives_the_launcher(processes, kind, number):
    Path("scratch").mkdir()
    up, _ = processes.fleet(ring(), "--broker", kind, "--processes", 2, env={"TMPDIR": str(Path("scratch").absolute())})
    family = up.children()
    assert len(family) == 4  # two workers, the broker and its watchdog
    up.child("bus-1").suspend()
    if number == signal.SIGKILL:
        up.stop(number)
        wait_for(lambda: not any(map(alive, family)), "the orphans to exit")
    else:
        assert up.stop(number) == 0
    assert not any(map(alive, family))
    assert not list(Path("scratch").iterdir())


def test_a_taken_port_is_an_error():
    with socket.create_server(("127.0.0.1", 0)) as taken:
        assert "is taken" in cli("up", "--port", taken.getsockname()[1], code=1).stderr


def test_a_misspelt_broker_is_not_looked_up_as_a_host():
    assert "takes embedded, mosquitto" in cli("up", "--broker", "mosquito", code=2).stderr


def test_up_warns_of_a_fleet_that_will_diverge():
    assert "will diverge" in cli("up", "--period", 0.01, "--until-settled", "--port", 0, code=4).stderr


def test_a_host_that_cannot_keep_up_slows_the_clock_and_gets_the_same_answer(processes):
    grid = ring(period=1e-5)  # 1.2 million messages a second
    up = processes.start("up", write(grid), "--port", 0, "--json")
    up.expect("slowed")
    processes.spy(up.url).await_dispatch(grid)
    up.stop()
    report = json.loads("".join(up.out))
    assert "slowed" in kinds(report)
    assert report["timing"]["speed"] < 1
    assert report["cost"] == pytest.approx(395, rel=1e-3)


@pytest.mark.slow
def test_any_name_works_on_the_wire(processes, kind):
    names = ["Glen Lyn", "Zürich", "a/b+#", "1.5", "..", "*>", "$SYS", "007"]
    grid = {"name": "my grid.v2", "buses": {name: {"demand": 1} for name in names}}
    grid["buses"]["007"]["generators"] = [unit(50, 1)]
    up = processes.start("up", write(grid | {"edges": [["007", n] for n in names[:-1]]}), "--broker", kind, "--port", 0)
    up.expect("settled")
    cli("set", "a/b+#", "demand", 3)
    up.expect(r"(?s)now 3.*settled")
    report = report_of("status")
    assert (set(report["buses"]), report["buses"]["007"]["output"]) == (set(names), pytest.approx(10, abs=0.01))


def test_a_bus_process_is_light_and_is_given_only_its_own_data(processes):
    Path("probe").mkdir()
    # Python imports this into every process at start-up; it reports what a worker held when it ended.
    Path("probe/sitecustomize.py").write_text(
        "import atexit, sys\n"
        "def tell():\n"
        "    if 'gridfleet.launch.running.worker' in sys.orig_argv:\n"
        "        open(f'{sys.argv[1]}.seen', 'w').write(' '.join(sys.modules))\n"
        "if 'gridfleet.launch.running.worker' in sys.orig_argv:\n"
        "    open(f'{sys.orig_argv[-2]}.given', 'wb').write(__import__('os').pread(int(sys.orig_argv[-1]), 99999, 0))\n"
        "atexit.register(tell)\n"
    )
    up, _ = processes.fleet(ring(), "--processes", "each", env={"PYTHONPATH": "probe"})
    assert [bus["data"]["id"] for bus in json.loads(Path("bus-2.given").read_text())["buses"]] == ["2"]
    up.stop()
    modules = set(Path("bus-2.seen").read_text().split())
    assert "paho" in modules
    assert not modules & {"numpy", "networkx", "rich", "matplotlib", "scipy", "typer", "yaml"}
