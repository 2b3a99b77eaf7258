"""Only the right people in: TLS, passwords and each bus's rights, against both real brokers."""

import json
from pathlib import Path

import pytest
from gridfleet.broker import escape
from gridfleet.broker.server import find_program, free_port
from gridfleet.launch import load
from gridfleet.nodes.recorder import Recording
from harness import cli, publish_and_vanish, wait_for, write
from oracle import changed, ring

PASSWORD = 'hunter2 "$x" \\é'


def one_error(result):
    (line,) = result.stderr.splitlines()
    assert line.startswith("error: ")
    return line


@pytest.mark.slow
def test_a_password_lets_in_and_never_shows(processes, kind):
    Path("password").write_text(PASSWORD + "\n")
    Path("password").chmod(0o600)
    login = "--username", "lab", "--password-file", "password"
    broker = processes.start("broker", kind, "--port", 0, *login)
    where = "--broker", broker.url
    up = processes.start("up", write(ring()), *where, *login, "--record", "run.mcap", "--processes", 2)
    up.expect("settled")
    cli("set", 2, "demand", 1, env={"GRIDFLEET_USERNAME": "lab", "GRIDFLEET_PASSWORD": PASSWORD})
    wrong = cli("up", "grid.json", *where, "--username", "lab", env={"GRIDFLEET_PASSWORD": "guess"}, code=1)
    assert "check the user name and password" in one_error(wrong)
    assert "give credentials" in one_error(cli("node", "grid.json", 1, *where, code=1))
    family = up.children() + broker.children()
    assert not any("hunter2" in " ".join([*p.cmdline(), *p.environ().values()]) for p in family)
    config = Path(broker.child("mosquitto" if kind == "mosquitto" else "nats-server").cmdline()[-1])
    assert {file.stat().st_mode & 0o777 for file in config.parent.glob("*.*")} == {0o600}
    up.stop()
    recording = Recording(Path("run.mcap"))
    assert not any(b"hunter2" in entry.payload for entry in recording)
    assert "hunter2" not in up.text + broker.text + recording.topology


@pytest.mark.slow
def test_tls_verifies_both_sides(processes, kind, pki):
    broker = processes.start(
        "broker", kind, "--port", 0, "--cert", pki["server"], "--key", pki["server_key"], "--ca", pki["ca"]
    )
    assert broker.url.startswith("mqtts://")
    up = "up", write(ring()), "--until-settled", "--wait", 100, "--broker"
    client, stranger = (("--cert", pki[name], "--key", pki[f"{name}_key"]) for name in ("client", "stranger"))
    assert "the optimum" in cli(*up, broker.url, "--ca", pki["ca"], *client).stdout
    assert "cannot trust" in one_error(cli(*up, broker.url, "--ca", pki["other_ca"], *client, code=1))
    assert "cannot trust" in one_error(cli(*up, broker.url, *client, code=1))
    for certificate in ((), stranger):
        assert "--cert" in cli(*up, broker.url, "--ca", pki["ca"], *certificate, code=1).stderr.splitlines()[-1]
    misnamed = processes.start("broker", kind, "--port", 0, "--cert", pki["misnamed"], "--key", pki["misnamed_key"])
    assert "mismatch" in one_error(cli(*up, misnamed.url, "--ca", pki["ca"], code=1))


def login(user):
    return json.loads(Path(f"fleet/credentials/{user}.json").read_text())


@pytest.fixture
def guarded(processes, kind):
    """Starts a broker straight from the configuration that `split` writes."""

    def start(grid):
        port = free_port()
        cli("split", write(grid), "fleet", "--port", port)
        name = "mosquitto" if kind == "mosquitto" else "nats"
        processes.run([find_program(name), "-c", f"fleet/{name}.conf"]).expect("for MQTT clients| running")
        return f"mqtt://127.0.0.1:{port}"

    return start


@pytest.mark.slow
def test_a_split_fleet_runs_under_its_rights(processes, guarded, law):
    url = guarded(ring(law))
    nodes = [
        processes.start("node", f"fleet/{n}.yaml", "--broker", url, "--credentials", f"fleet/credentials/bus-{n}.json")
        for n in "123456"
    ]
    assert [list(load(f"fleet/{n}.yaml").buses) for n in "123456"] == [[n] for n in "123456"]
    spy = processes.spy(url, login=login("observer"))
    spy.await_dispatch(ring(law))
    where = "--broker", url, "--fleet", "ring", "--credentials"
    cli("set", 2, "demand", 44, *where, "fleet/credentials/operator.json")
    cli("set", 2, "demand", 1, "--timeout", 1, *where, "fleet/credentials/observer.json", code=1)
    spy.await_dispatch(changed(ring(law), d2=44))
    assert "44.000" in cli("status", *where, "fleet/credentials/observer.json").stdout
    assert not any("warning" in node.text for node in nodes)


@pytest.mark.parametrize("qos", [0, 1])
def test_each_user_publishes_only_what_it_may(processes, guarded, qos):
    url = guarded(ring())
    witness = processes.client(url, "ring/#", login=login("observer"))
    topics = ["edge/1/2", "edge/2/1", "bus/1/state", "bus/2/state", "bus/2/status", "bus/2/reply", "bus/2/claim"]
    topics += ["bus/1/set/demand", "bus/2/set/demand", "bus/2/get", "clock", "process/bus-2/status"]
    allowed = {
        "observer": [],
        "bus-1": ["edge/1/2", "bus/1/state"],
        "operator": ["bus/1/set/demand", "bus/2/set/demand", "bus/2/get", "clock", "process/bus-2/status"],
    }
    for user in allowed:
        for topic in topics:
            publish_and_vanish(url, login(user), f"ring/{topic}", user, qos)
    expected = {(f"ring/{topic}", user) for user, own in allowed.items() for topic in own}
    wait_for(lambda: sum(payload.endswith(b"will") for _, payload in witness.messages) >= len(expected))
    late = processes.client(url, "ring/#", login=login("observer"))
    wait_for(lambda: len(late.latest) >= len(expected))
    for client in (witness, late):
        assert {(topic, payload.decode().split()[0]) for topic, payload in client.messages} == expected


@pytest.mark.parametrize("qos", [0, 1])
def test_a_bus_reads_only_its_own_inbox(processes, guarded, qos):
    url = guarded(ring())
    sender = processes.client(url, login=login("bus-2"))
    sender.publish("ring/bus/2/status", "kept", retain=True)
    wide = [
        "#",
        "ring/#",
        "ring/edge/#",
        "ring/edge/+/+",
        "ring/edge/+/3",
        "ring/bus/+/state",
        "ring/bus/2/status",
        "$MQTT/#",
    ]
    bus = processes.client(url, *((pattern, qos) for pattern in wide), "ring/edge/+/1", login=login("bus-1"))
    for topic in ("ring/edge/2/3", "ring/bus/2/state", "ring/edge/2/1"):
        sender.publish(topic, "x", qos=qos)
    wait_for(lambda: "ring/edge/2/1" in bus.latest)
    assert set(bus.latest) == {"ring/edge/2/1"}


def test_no_bus_id_escapes_the_folder_or_alters_a_configuration(processes, guarded):
    names = [
        "../../out",
        "/abs",
        "a\ntopic readwrite #",
        '"}], x: [{',
        "+",
        "#",
        ">",
        "*",
        "%u",
        "A",
        "a",
        "1.5",
        "operator",
        "東" * 64,
    ]
    url = guarded({"name": "ring", "buses": {name: {} for name in names}})
    assert sorted(path.name for path in Path().iterdir()) == ["fleet", "grid.json"]
    files = list(Path("fleet").glob("*.yaml"))
    assert sorted(name for file in files for name in load(file).buses) == sorted(names)
    assert len({file.name.lower() for file in files}) == len(names)
    assert {
        p.stat().st_mode & 0o777 for p in Path("fleet").glob("**/*.*") if p.is_file() and "store" not in str(p)
    } == {0o600}
    witness = processes.client(url, "ring/#", login=login("observer"))
    for file in files:
        (name,) = load(file).buses
        client = processes.client(url, login=login(f"bus-{file.stem}"))
        client.paho.publish("ring/bus/victim/state", "forged")
        client.paho.publish(f"ring/bus/{escape(name)}/state", "own")
    wait_for(lambda: len(witness.messages) >= len(names))
    assert {payload for _, payload in witness.messages} == {b"own"}
    assert "not empty" in cli("split", "grid.json", "fleet", code=2).stderr


@pytest.mark.slow
def test_gridfleet_broker_enforces_the_accounts_of_a_split(processes, kind):
    cli("split", write(ring()), "fleet")
    url = processes.start("broker", kind, "--port", 0, "--accounts", "fleet").url
    assert "give credentials" in cli("node", "fleet/1.yaml", "--broker", url, code=1).stderr
    processes.start("node", "fleet/1.yaml", "--credentials", "fleet/credentials/bus-1.json").expect("is running")
