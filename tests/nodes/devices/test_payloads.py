"""Numbers out of MQTT payloads, and into them."""

import pytest
from gridfleet.nodes.devices.mqtt.payloads import NotThere, number_at, payload_for
from gridfleet.nodes.devices.specs import MqttSetpoint


@pytest.mark.parametrize(
    ("payload", "path", "number"),
    [
        (b" -12.5\n", None, -12.5),
        (b'"7"', None, 7),
        (b'{"value": "936"}', "value", 936),
        (b'{"ENERGY": {"Power": [3, 4]}}', "ENERGY.Power.1", 4),
        (b'{"ENERGY": {"Power": [3, 4]}}', "ENERGY.Power[0]", 3),
        (b'{"params": {"em:0": {"total_act_power": 1e3}}}', 'params."em:0".total_act_power', 1000),
        (b'{"SML": {"16.7.0": 5}}', "SML.16.7.0", 5),
        (b'{"{{x}}": 2}', "{{x}}", 2),
        *((text, None, None) for text in (b"", b"null", b"NaN", b"-inf", b"unavailable", b"1e999")),
        *((text, "value", None) for text in (b"", b'{"value": null}', b'{"value": NaN}', b"null")),
    ],
)
def test_a_reading_or_none(payload, path, number):
    assert number_at(payload, path) == number


@pytest.mark.parametrize(
    ("payload", "path", "words"),
    [
        (b'{"a_act_power": 1}', "total", "no 'total', but 'a_act_power'"),
        (b'{"Power": [1, 2]}', "Power", "make the path longer"),
        (b'{"Power": true}', "Power", "not a number"),
        (b'{"Power": 1}', None, "give a `path`"),
        (b"1,5", None, "not a number"),
        (b"1_000", None, "not a number"),
        (b"\xff\xfe", "a", "not JSON"),
        (b"[" * 100_000, "a", "not JSON"),
    ],
    ids=range(8),
)
def test_no_update_says_what_it_found(payload, path, words):
    with pytest.raises(NotThere, match=words):
        number_at(payload, path)


@pytest.mark.parametrize(
    ("keys", "power", "text"),
    [
        ({"unit": "W"}, 0.0029999, "2999"),
        ({"unit": "W"}, -1e-9, "0"),
        ({"unit": "kW"}, -0.0012345, "-1.234"),
        ({"unit": "W", "decimals": -1}, 0.001237, "1230"),
        (
            {"unit": "W", "payload": '{"a": "{0} {x!r} %s", "value": {value}}'},
            0.003,
            '{"a": "{0} {x!r} %s", "value": 3000}',
        ),
    ],
)
def test_a_command_is_rounded_towards_zero_and_the_rest_of_its_payload_stays_text(keys, power, text):
    assert payload_for(MqttSetpoint("t", sets="power", **keys), power) == text
