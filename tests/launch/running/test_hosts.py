"""A fleet on two hosts: network namespaces made here, joined by a cable that can fail."""

import contextlib
import json
import os
import shutil
import subprocess
import sys

import pytest
from harness import cli, need, report_of, wait_for, write
from oracle import changed, outputs, ring

ADDRESSES = "10.77.0.1", "10.77.0.2"


def run(*command, **options):
    subprocess.run(command, check=True, timeout=60, capture_output=True, **options)


@pytest.fixture
def hosts():
    """The command prefixes that run a program on each host."""
    need(sys.platform == "linux" and shutil.which("ip") and shutil.which("nft"), "iproute2 or nftables is missing")
    names = [f"gridfleet-{os.getpid()}-{side}" for side in "ab"]
    with contextlib.ExitStack() as stack:
        for name in names:
            made = subprocess.run(["ip", "netns", "add", name], capture_output=True)
            need(made.returncode == 0, "this user may not make network namespaces")
            stack.callback(run, "ip", "netns", "delete", name)
        run("ip", "link", "add", "cable", "netns", names[0], "type", "veth", "peer", "cable", "netns", names[1])
        for name, address in zip(names, ADDRESSES, strict=True):
            run("ip", "-n", name, "address", "add", f"{address}/24", "dev", "cable")
            for link in ("lo", "cable"):
                run("ip", "-n", name, "link", "set", link, "up")
        yield [("ip", "netns", "exec", name) for name in names]


def drop(hosts, percent):
    """Drop this share of the packets on the cable, in each direction."""
    rule = (
        ""
        if not percent
        else 'iifname "cable" ' + (f"numgen random mod 100 < {percent} drop" if percent < 100 else "drop")
    )
    table = (
        f"flush ruleset\ntable inet faults {{\n chain input {{\n type filter hook input priority 0\n {rule}\n }}\n}}\n"
    )
    for host in hosts:
        run(*host, "nft", "-f", "-", input=table.encode())


@pytest.mark.slow
def test_two_hosts_make_one_fleet_through_loss_and_a_partition(hosts, processes, law):
    secret = {"GRIDFLEET_USERNAME": "lab", "GRIDFLEET_PASSWORD": "a secret"}
    url, grid = f"mqtt://{ADDRESSES[0]}:1883", ring(law)
    here = {"prefix": hosts[0], "env": secret}
    processes.start("broker", "--host", ADDRESSES[0], **here).expect("listening")
    near = processes.start("up", write(grid), "--only", "1-3", "--broker", url, **here)
    # The far host's wall clock is a day ahead.
    os.mkdir("skew")
    write("import time\nreal = time.time\ntime.time = lambda: real() + 86400\n", "skew/sitecustomize.py")
    far = processes.start(
        "up", "grid.json", "--only", "4-6", "--broker", url, prefix=hosts[1], env=secret | {"PYTHONPATH": "skew"}
    )

    def await_dispatch(grid):
        seen = {}

        def right():
            buses = report_of("status", "--broker", url, "--fleet", "ring", **here)["buses"]
            seen.clear()
            seen.update({name: bus["output"] for name, bus in buses.items() if bus["online"]})
            return seen == pytest.approx(outputs(grid), abs=0.01)

        wait_for(right, lambda: f"{outputs(grid)}, not {seen}")

    near.expect("is up")
    far.expect("is up")
    await_dispatch(grid)
    drop(hosts, 5)
    cli("set", 4, "demand", 40, "--timeout", 100, "--broker", url, "--fleet", "ring", **here)
    await_dispatch(changed(grid, d4=40))
    drop(hosts, 100)
    near.expect("bus 5 was lost")
    await_dispatch(changed(grid, without="456"))
    far.expect("reconnecting")
    drop(hosts, 0)
    near.expect("bus 5 rejoined")
    await_dispatch(changed(grid, d4=40))


@pytest.mark.slow
def test_the_defaults_on_a_host_of_their_own(hosts, processes):
    """Port 1883, on loopback alone, and another port for a second fleet."""
    first = processes.start("up", write(ring()), prefix=hosts[0])
    assert first.url == "mqtt://127.0.0.1:1883"
    second = processes.start("up", "three-bus", prefix=hosts[0])
    assert second.url != first.url
    assert "port 1883 is taken" in second.text
    sockets = subprocess.check_output([*hosts[0], "ss", "-Hltn"], text=True).splitlines()
    assert {line.split()[3].rpartition(":")[0] for line in sockets} == {"127.0.0.1"}
    assert json.loads(cli("get", 2, "demand", "--fleet", "ring", prefix=hosts[0]).stdout) == 30
    assert "--insecure" in cli("broker", "--host", ADDRESSES[1], prefix=hosts[1], code=2).stderr
    assert (
        processes.start("broker", "--host", ADDRESSES[1], "--insecure", prefix=hosts[1]).url
        == f"mqtt://{ADDRESSES[1]}:1883"
    )
