"""A topology's `agreement`."""

from typing import Any

from msgspec.structs import replace

from ....nodes.bus.messages import AgreementTerms
from ....nodes.framework.text import SECONDS, quoted
from ..syntax.tree import Item
from ..syntax.values import Values

_LOOSEST = 0.05


def read_agreement(
    values: Values, item: Item | None, inherited: AgreementTerms | None, *, needed: bool
) -> AgreementTerms | None:
    """`true`, `false` or the terms. Those that it leaves out are the case's, or else the defaults.

    It is `needed` where there are devices, which may follow nothing else.
    """
    terms = inherited or AgreementTerms()
    if item is None:
        return terms if needed else inherited
    if item.pairs is None:
        is_on = values.flag(item, "agreement")
        if needed and not is_on:
            values.fault(item, "devices and Home Assistant follow only agreed setpoints; remove `agreement: false`")
        return terms if is_on else None
    fields = values.fields(item, "agreement", AgreementTerms.__struct_fields__)
    given: dict[str, Any] = {
        "tolerance": values.share(fields["tolerance"], "the tolerance", 1e-9) if "tolerance" in fields else None,
        "hold": values.number(fields.get("hold"), "hold", SECONDS, low=1e-3),
        "every": values.number(fields.get("every"), "every", SECONDS, low=1e-3),
    }
    if (given["tolerance"] or 0.0) > _LOOSEST:
        values.fault(fields["tolerance"], "the tolerance is a share of the demand, up to 5%; write it like 0.1%")
    if silence := fields.get("silence"):
        given["silence"] = (values.text(silence, "silence") or "closed").lower()
        if given["silence"] not in ("closed", "open"):
            values.fault(silence, f"a silent neighbour's line is `closed` or `open`, not {quoted(given['silence'])}")
    return replace(terms, **{key: value for key, value in given.items() if value is not None})
