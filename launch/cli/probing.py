"""The command that asks a device what it is."""

from collections.abc import Iterator
from typing import Annotated, Any

from typer import Argument, Option

from .options import Json

_CONTROLS = {"limit": "limit its output", "setpoint": "set its power", "battery": "charge and discharge its battery"}


def probe(
    address: Annotated[str, Argument(metavar="HOST[:PORT]", help="One SunSpec device; the port is 502 by default.")],
    *,
    unit_id: Annotated[int, Option(min=0, max=255, metavar="N", help="Its Modbus unit id.")] = 1,
    json: Json = False,
) -> None:
    """Read one SunSpec device, and print its lines for a topology. It never writes.

    Example: gridfleet probe 192.0.2.7 --unit-id 126
    """
    from ...nodes.devices.specs import join_address, split_address
    from ..running.drivers import require_modbus
    from . import words

    host, port = split_address(address)
    require_modbus()
    from ...nodes.devices.sunspec.probe import probe as read

    place = join_address(host, port)
    report = read(host, port, unit_id)
    report["topology"] = list(_topology_lines(report, f'sunspec: "{place}", unit_id: {unit_id}'))
    words.show(report, json, _words)


def _words(report: dict[str, Any]) -> Iterator[str]:
    from ...nodes.dispatch.model.units import megawatts

    yield " ".join(filter(None, (report["manufacturer"], report["model"], report["version"]))) or "It gives no name"
    yield f"models: {', '.join(map(str, report['models']))}"
    asleep = "; it is asleep, so probe it again by day" * report["asleep"]
    yield f"power: {'not reported' if report['power'] is None else megawatts(report['power'])}{asleep}"
    if report["rating"] is not None:
        yield f"rating: {megawatts(report['rating'])}"
    if report["stored"] is not None:
        yield f"charge: {report['stored']:g}%"
    if len(report["meters"]) > 1:
        for meter in report["meters"]:
            power = "no power reported" if meter["power"] is None else megawatts(meter["power"])
            yield f"subdevice {meter['subdevice']}: a meter ({_label(meter)}), {power}"
    if report["may_have_more"]:
        yield "its list of models ended at a fault that may pass, so probe it again"
    for control in report["controls"]:
        timer = "with a revert timer" if control in report["revert_timers"] else "with NO revert timer"
        yield f"gridfleet can {_CONTROLS[control]}, {timer}"
    if not report["controls"]:
        yield "gridfleet can only read it"
    if report["topology"]:
        yield from ("", "Under its bus in the topology:", "", *report["topology"])


def _label(meter: dict[str, Any]) -> str:
    return ", ".join(filter(None, (meter["model"], meter["option"]))) or "no name"


def _subdevice(meters: list[dict[str, Any]]) -> str:
    """The key that picks the connection's meter, where there are several."""
    if len(meters) == 1:
        return ""
    at_the_grid = [meter["subdevice"] for meter in meters if meter["is_at_the_grid"]]
    return f", subdevice: {at_the_grid[0] if at_the_grid else 'FILL IN'}"


def _topology_lines(report: dict[str, Any], device: str) -> Iterator[str]:
    def kilo(key: str, unit: str) -> str | None:
        return None if report[key] is None else f"{1e3 * report[key]:.6g} {unit}"

    if report["meters"]:
        meter = device + _subdevice(report["meters"])
        yield f"    meter: {{{meter}, positive: import}}    # or export: switch on a load, and see which way it moves"
    is_battery = report["stored"] is not None and (report["battery_rating"] or "setpoint" in report["controls"])
    if report["is_inverter"]:
        yield "    generators:" + "    # only if it has solar panels" * bool(is_battery)
        yield f"      - {{max: {kilo('rating', 'kW') or 'FILL IN'}, device: {{{device}}}}}    # or a forecast as max"
    if is_battery:
        power = kilo("battery_rating", "kW") or kilo("rating", "kW") or "FILL IN"
        yield "    batteries:"
        yield f"      - {{power: {power}, energy: {kilo('energy', 'kWh') or 'FILL IN'}, device: {{{device}}}}}"
