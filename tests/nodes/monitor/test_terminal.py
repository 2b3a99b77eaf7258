"""The monitor in a pseudo-terminal, read through a terminal emulator."""

import contextlib
import fcntl
import os
import select
import signal
import struct
import subprocess
import termios

import pyte
import pytest
from harness import GRIDFLEET, PATIENCE, cli, wait_for, write
from oracle import changed, ring


class Terminal(contextlib.ExitStack):
    def __init__(self, *arguments, program=GRIDFLEET, **env):
        super().__init__()
        self.master, self.slave = os.openpty()
        self.callback(os.close, self.master)
        self.callback(os.close, self.slave)
        fcntl.ioctl(self.slave, termios.TIOCSWINSZ, struct.pack("4H", 24, 80, 0, 0))
        self.modes, self.raw, self.screen = termios.tcgetattr(self.slave), b"", pyte.Screen(80, 24)
        self._stream = pyte.ByteStream(self.screen)
        self.process = subprocess.Popen(
            [*program, *map(str, arguments)],
            **dict.fromkeys(("stdin", "stdout", "stderr"), self.slave),
            env=os.environ | {"TERM": "xterm-256color"} | env,
            start_new_session=True,
            preexec_fn=lambda: fcntl.ioctl(0, termios.TIOCSCTTY, 0),
        )
        self.callback(self.process.wait)
        self.callback(self.process.kill)

    def text(self):
        while select.select([self.master], [], [], 0)[0]:
            self.raw += (data := os.read(self.master, 65536))
            self._stream.feed(data)
        return "\n".join(self.screen.display)

    def expect(self, words):
        return wait_for(lambda: words in (text := self.text()) and text, lambda: f"{words!r} in\n{self.text()}")

    def press(self, keys):
        os.write(self.master, keys.encode())

    def assert_restored(self):
        wait_for(lambda: self.text() and self.process.poll() is not None, patience=PATIENCE)
        self.text()
        assert self.process.returncode == 0
        assert termios.tcgetattr(self.slave) == self.modes
        assert self.raw.rindex(b"\x1b[?1049l") > self.raw.rindex(b"\x1b[?1049h")
        assert not self.screen.cursor.hidden


def test_each_key_is_an_ordinary_command(processes, nats):
    url = str(nats.listener.address)
    spy, commands = processes.spy(url), processes.client(url, "ring/bus/+/set/#")
    with Terminal("up", write(ring()), "--broker", url) as terminal:
        assert "l leave/join" in terminal.expect("Settled")
        terminal.press("\x1b[B")
        terminal.expect("Edges of bus 2")
        terminal.press("+")
        spy.await_dispatch(changed(ring(), d2=33))
        terminal.press("-l")
        terminal.expect("bus 2 left")
        terminal.press("p")
        terminal.expect("PAUSED")
        terminal.press("l")
        spy.await_dispatch(changed(ring(), d2=29.7))
        assert "rejoined" not in terminal.text()
        terminal.press("p")
        terminal.expect("bus 2 rejoined")
        terminal.press("q")
        terminal.assert_restored()
    assert [topic for topic, _ in commands.messages] == [
        f"ring/bus/2/set/{s}" for s in ("demand", "demand", "online", "online")
    ]


@pytest.mark.parametrize("how", ["\x03", signal.SIGTERM, signal.SIGHUP], ids=["Ctrl-C", "SIGTERM", "SIGHUP"])
def test_the_terminal_is_left_as_it_was(how):
    with Terminal("up", write(ring()), "--port", 0) as terminal:
        terminal.expect("Price λ")
        (terminal.press if how == "\x03" else terminal.process.send_signal)(how)
        terminal.assert_restored()


@pytest.mark.slow
def test_a_stopped_terminal_holds_up_neither_the_buses_nor_the_scenario(processes, nats):
    url = str(nats.listener.address)
    with Terminal("up", write(ring(scenario=[{"at": 4, "bus": 2, "demand": 50}])), "--broker", url) as terminal:
        terminal.expect("Price λ")
        termios.tcflow(terminal.slave, termios.TCOOFF)
        processes.spy(url).await_dispatch(changed(ring(), d2=50))
        termios.tcflow(terminal.slave, termios.TCOON)
        terminal.expect("demand is now 50")


@pytest.mark.slow
def test_a_replay_shows_the_monitor_and_offers_no_commands():
    cli("simulate", write(ring()), "--duration", 120, "--period", 0.1, "--no-skip", "--record", "run.mcap")
    with Terminal("replay", "run.mcap", "--speed", 4) as terminal:
        assert "leave/join" not in terminal.expect("Settled")
        terminal.press("q")
        terminal.assert_restored()


def test_a_long_simulation_shows_a_progress_bar():
    with Terminal("simulate", "--duration", 100_000, "--no-skip") as terminal:
        assert "%" in wait_for(lambda: "simulating" in (text := terminal.text()) and "%" in text and text)


def test_ctrl_z_gives_the_terminal_back_and_fg_takes_it_again():
    # sh edits no lines, so the terminal's modes are just as the job left them.
    with Terminal(program=["sh", "-i"], PS1="ready> ") as terminal:
        terminal.expect("ready>")
        terminal.press(" ".join([*GRIDFLEET, "up", write(ring()), "--port 0 --duration 600\n"]))
        terminal.expect("Price λ")
        terminal.press("\x1a")
        terminal.expect("Stopped")
        assert termios.tcgetattr(terminal.slave) == terminal.modes and not terminal.screen.cursor.hidden
        assert terminal.raw.rindex(b"\x1b[?1049l") > terminal.raw.rindex(b"\x1b[?1049h")
        terminal.press("fg; exit\n")
        wait_for(
            lambda: terminal.text() and terminal.raw.count(b"\x1b[?1049h") > 1 and "Stopped" not in terminal.text()
        )
        terminal.press("j")
        terminal.expect("Edges of bus")
        terminal.press("q")
        terminal.assert_restored()


def test_the_monitor_falls_back_to_ascii():
    with Terminal("up", write(ring()), "--port", 0, PYTHONIOENCODING="ascii") as terminal:
        text = terminal.expect("Settled")
        terminal.press("q")
        terminal.assert_restored()
    assert text.isascii() and "Price L" in text and "'''" in text and "?" not in text and "_" not in text
