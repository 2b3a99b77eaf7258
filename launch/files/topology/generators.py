"""A generator's keys, laid over the generator of the case that they amend."""

from msgspec.structs import replace

from ....nodes.bus.data import to_limit
from ....nodes.bus.setting import GENERATOR_KEYS as SETTING_KEYS
from ....nodes.dispatch.model.generator import Generator
from ....nodes.dispatch.model.written_units import has_own_unit
from ..syntax.tree import Item
from ..syntax.values import Fields, Values, normal_key
from .ac import REACTIVE_KEYS, read_reactive_limits
from .draft import GeneratorDraft
from .horizon import HorizonReader
from .settings import NO_LIMIT, ORDERS, read_setting

GENERATOR_KEYS = (*SETTING_KEYS, *REACTIVE_KEYS, "name", "ramp", "initial_output", "device")


def read_generator(
    values: Values, reader: HorizonReader, entry: Item, fields: Fields, what: str, base: GeneratorDraft | None = None
) -> GeneratorDraft:
    fields, series, origins = reader.generator_series(fields, what, standby=base is None, renewable=True)
    if base:
        origins = {**{key: origin for key, origin in base.origins.items() if key not in fields}, **origins}
    now = _first_interval(values, entry, fields, what, base and base.now)
    if "linear" not in series and _mixes_units(fields, now):
        values.log.note(
            f"{entry.file}: limits are in kW, and a cost with no unit was read as per MWh, with output in MW; "
            "if it is per kWh, give it a unit such as $/kWh"
        )
    forecast = reader.outlook(now, fields, series, base and base.forecast, what)
    reactive = read_reactive_limits(values, fields, what, base and base.reactive)
    priced_as = base.priced_as if base and "cost" not in fields else None
    return GeneratorDraft(now, forecast, origins, reactive, priced_as)


def _first_interval(values: Values, entry: Item, fields: Fields, what: str, base: Generator | None) -> Generator:
    faults = len(values.log.faults)
    given = {key: read_setting(values, key, item, what) for key, item in fields.items() if key in SETTING_KEYS}
    if len(values.log.faults) > faults:
        return Generator()
    given |= {key: to_limit(key, given[key]) for key in NO_LIMIT if key in given}
    generator = replace(base or Generator(), **given)
    if fault := generator.fault():
        key, why = fault
        values.fault(fields.get(key, entry), f"{what}: {why}")
    elif base is None and "max" not in given:
        values.log.note(f"{entry.file}: a generator with no max has no upper limit")
    if base is None and "cost" not in given and generator.low < generator.high:
        values.log.note(f"{entry.file}: a generator with no cost runs for free")
    return generator


def _mixes_units(fields: Fields, generator: Generator) -> bool:
    """Whether it has limits in kW, and a term of its cost that does not say what it is for. Zero needs no unit."""
    limits = [fields[key] for key in NO_LIMIT if key in fields]
    in_kilowatts = any((x.text or "").lower().endswith("kw") or (x.unit and x.unit.scale < 1) for x in limits)
    if not in_kilowatts or "cost" not in fields:
        return False
    terms = {normal_key(key.text or ""): term for key, term in fields["cost"].pairs or ()}
    counted = [terms[order] for order in ORDERS[1:] if order in terms and getattr(generator.cost, order)]
    return any(not has_own_unit(term.text or "") and not (term.unit and term.unit.order) for term in counted)
