"""Real processes and an independent MQTT client, with waits on conditions."""

import contextlib
import json
import os
import re
import signal
import subprocess
import sys
import threading
import time
from pathlib import Path

import oracle
import paho.mqtt.client as mqtt
import psutil
import pytest

ROOT = Path(__file__).resolve().parents[2]
GRIDFLEET = [sys.executable, "-P", "-m", "gridfleet.launch"]
PATIENCE = 120  # seconds; only a test that is failing waits this long


def need(present, reason):
    if not present:
        (pytest.fail if os.environ.get("GRIDFLEET_TEST_STRICT") else pytest.skip)(reason)


def wait_for(condition, what="a condition", patience=PATIENCE):
    deadline = time.monotonic() + patience
    while not (result := condition()):
        assert time.monotonic() < deadline, f"gave up waiting for {what() if callable(what) else what}"
        time.sleep(0.05)
    return result


def write(grid, name="grid.json"):
    Path(name).write_text(grid if isinstance(grid, str) else json.dumps(grid, indent=1))
    return name


def cli(*arguments, code=0, env=None, prefix=()):
    result = subprocess.run(
        [*prefix, *GRIDFLEET, *map(str, arguments)],
        capture_output=True,
        text=True,
        stdin=subprocess.DEVNULL,
        timeout=800,
        env=os.environ | (env or {}),
    )
    assert "Traceback" not in result.stderr, result.stderr
    assert result.returncode == code, f"exit {result.returncode}\n{result.stdout[-2000:]}\n{result.stderr[-2000:]}"
    return result


def report_of(*arguments, **options):
    return json.loads(cli(*arguments, "--json", **options).stdout)


def kinds(report):
    return [event["kind"] for event in report["events"]]


def in_order(wanted, seen):
    seen = iter(seen)
    return all(item in seen for item in wanted)


def alive(process):
    with contextlib.suppress(psutil.Error):
        return process.is_running() and process.status() != psutil.STATUS_ZOMBIE
    return False


class Process:
    """A gridfleet command in the background, with its output as it comes."""

    def __init__(self, command, env=None, **options):
        self.popen = subprocess.Popen(
            command,
            stdin=subprocess.DEVNULL,
            stdout=subprocess.PIPE,
            stderr=subprocess.PIPE,
            text=True,
            env=os.environ | (env or {}),
            **options,
        )
        self.out, self.err, self.family = [], [], {psutil.Process(self.popen.pid)}
        pairs = (self.popen.stdout, self.out), (self.popen.stderr, self.err)
        self._readers = [threading.Thread(target=self._read, args=pair, daemon=True) for pair in pairs]
        for reader in self._readers:
            reader.start()

    @staticmethod
    def _read(stream, lines):
        with stream:
            for line in stream:
                lines.append(line)

    @property
    def text(self):
        return "".join(self.out + self.err)

    def expect(self, pattern, times=1):
        def found():
            ended = self.popen.poll() is not None and not any(r.is_alive() for r in self._readers)
            matches = re.findall(pattern, self.text)
            assert len(matches) >= times or not ended, f"it ended before {pattern!r}:\n{self.text}"
            return len(matches) >= times and matches

        match = wait_for(found, lambda: f"{pattern!r} in:\n{self.text}")[times - 1]
        self.children()
        return match

    @property
    def url(self):
        return self.expect(r"(?:is up|is listening) on (\S+)")

    def children(self):
        with contextlib.suppress(psutil.Error):
            self.family |= set(psutil.Process(self.popen.pid).children(recursive=True))
        return [p for p in self.family if p.pid != self.popen.pid and alive(p)]

    def child(self, word):
        """The one child that has `word` as an argument or as its name."""

        def find():
            for process in self.children():
                with contextlib.suppress(psutil.Error):
                    if word in process.cmdline() or word == process.name():
                        return process

        return wait_for(find, f"the process {word}")

    def wait(self):
        code = self.popen.wait(PATIENCE * 5)
        for reader in self._readers:
            reader.join(PATIENCE)
        return code

    def stop(self, number=signal.SIGTERM):
        self.children()
        self.popen.send_signal(number)
        return self.wait()

    def end(self):
        self.children()
        self.popen.terminate()
        with contextlib.suppress(subprocess.TimeoutExpired):
            self.popen.wait(10)
        for process in self.family:
            with contextlib.suppress(psutil.Error):
                process.kill()
        self.popen.wait()


class Client:
    """Plain paho, so that what it sees owes nothing to the code under test."""

    def __init__(self, url, *patterns, login=None, keep=True, ca=None):
        self.latest, self.messages, self._keep = {}, [], keep
        self.connections = self.acks = 0
        self._patterns = patterns
        self.paho = client = mqtt.Client(mqtt.CallbackAPIVersion.VERSION2)
        client.on_connect, client.on_message, client.on_subscribe = self._on_connect, self._on_message, self._on_ack
        client.reconnect_delay_set(0.1, 0.3)
        if ca:
            client.tls_set(ca)
        if login:
            client.username_pw_set(login["username"], login["password"])
        host, port = str(url).split("://")[1].rsplit(":", 1)
        client.connect_async(host, int(port))
        client.loop_start()
        wait_for(lambda: self.connections and self.acks >= len(patterns), f"a connection to {url}")

    def _on_connect(self, client, userdata, flags, reason, properties):
        if not reason.is_failure:
            for pattern in self._patterns:
                client.subscribe(pattern)
            self.connections += 1

    def _on_ack(self, *_):
        self.acks += 1

    def _on_message(self, client, userdata, message):
        self.latest[message.topic] = time.monotonic(), message.payload
        if self._keep or message.topic.endswith("/reply"):
            self.messages.append((message.topic, message.payload))

    def publish(self, topic, payload, qos=1, retain=False):
        self.paho.publish(topic, payload, qos, retain).wait_for_publish(PATIENCE)

    def close(self):
        self.paho.disconnect()
        self.paho.loop_stop()


def publish_and_vanish(url, login, topic, payload, qos):
    """Publish a retained message, and go without a goodbye so that a will follows on the same topic."""
    client, answered = mqtt.Client(mqtt.CallbackAPIVersion.VERSION2), []
    client.username_pw_set(login["username"], login["password"])
    client.will_set(topic, f"{payload} will", qos, retain=True)
    client.on_unsubscribe = lambda *_: answered.append(True)
    client.connect("127.0.0.1", int(url.rpartition(":")[2]))
    client.publish(topic, payload, qos, retain=True)
    client.unsubscribe("anything")  # its answer shows that the broker has dealt with the publish
    wait_for(lambda: client.loop() or answered)
    if sock := client.socket():
        sock.close()


class Spy(Client):
    """Follows one fleet's states and replies."""

    def __init__(self, url, fleet="ring", **options):
        self.fleet = fleet
        super().__init__(
            url, f"{fleet}/bus/+/state", f"{fleet}/bus/+/reply", f"{fleet}/bus/+/setpoint", keep=False, **options
        )

    def states(self, since=0.0, kind="state"):
        fresh = {t: p for t, (at, p) in self.latest.copy().items() if at > since and t.endswith(f"/{kind}")}
        return {topic.split("/")[2]: json.loads(payload) for topic, payload in fresh.items()}

    def command(self, bus, setting, payload, **options):
        """Publish, and return the bus's reply."""
        seen = len(self.messages)
        self.publish(f"{self.fleet}/bus/{bus}/set/{setting}", payload, **options)
        topic = f"{self.fleet}/bus/{bus}/reply"
        return json.loads(wait_for(lambda: [p for t, p in self.messages[seen:] if t == topic], "a reply")[0])

    def await_dispatch(self, grid, tolerance=0.01):
        """Wait until states from now on show the grid's demands, edges and right outputs."""
        since, expected = time.monotonic(), oracle.outputs(grid)

        def wrong():
            states = self.states(since)
            return {
                name: (states.get(name), output)
                for name, output in expected.items()
                if name not in states
                or abs(states[name]["output"] - output) > tolerance
                or abs(states[name]["demand"] - grid["buses"][name].get("demand", 0)) > 1e-6
                or set(states[name]["links"]) != {b for e in grid["edges"] if name in e for b in e} - {name}
            }

        wait_for(lambda: not wrong(), lambda: f"the right dispatch; these differ: {wrong()}")

    def await_setpoints(self, expected, tolerance=0.02):
        """Wait until setpoints from now on give these outputs, by bus."""
        since = time.monotonic()

        def outputs():
            return {name: setpoint.get("output") for name, setpoint in self.states(since, "setpoint").items()}

        def right():
            return {name: outputs().get(name) for name in expected} == pytest.approx(expected, abs=tolerance)

        wait_for(right, lambda: f"the setpoints {expected}, which are {outputs()}")


class Processes(contextlib.ExitStack):
    """Starts things for a test, and ends exactly those."""

    def start(self, *arguments, prefix=(), **options):
        return self.run([*prefix, *GRIDFLEET, *map(str, arguments)], **options)

    def run(self, command, **options):
        process = Process(command, **options)
        self.callback(process.end)
        return process

    def client(self, *arguments, **options):
        return self.enter_context(contextlib.closing(Client(*arguments, **options)))

    def spy(self, *arguments, **options):
        return self.enter_context(contextlib.closing(Spy(*arguments, **options)))

    def fleet(self, grid, *arguments, **options):
        """`up` on a broker of its own, once it has reached the right dispatch."""
        up = self.start("up", write(grid), "--port", 0, *arguments, **options)
        spy = self.spy(up.url, grid["name"])
        spy.await_dispatch(grid)
        return up, spy
