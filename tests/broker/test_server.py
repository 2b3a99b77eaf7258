import pytest
from gridfleet.broker import BrokerError, server
from gridfleet.broker.config import Listener
from harness import need


def test_with_no_nats_it_falls_back_to_mosquitto_and_then_says_what_to_install(monkeypatch):
    found = {"mosquitto": server.find_program("mosquitto")}
    need(found["mosquitto"], "Mosquitto is not installed")
    monkeypatch.setattr(server, "find_program", found.get)
    with server.Server("embedded", Listener(port=0)) as running:
        assert (running.kind, running.process.poll()) == ("mosquitto", None)
    found.clear()
    with pytest.raises(BrokerError, match="install Mosquitto"):
        server.Server("embedded")


@pytest.mark.parametrize("host", ["0.0.0.0", "::", "lab-pi", "127.0.0.1\nlistener 1884"])
def test_listening_beyond_loopback_needs_credentials(host):
    with pytest.raises(ValueError, match=r"--insecure|not a host"):
        Listener(host)
