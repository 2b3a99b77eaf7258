"""What the ledger tells observers."""

from typing import Annotated

import msgspec

from ..bus.messages import Amount


class Today(msgspec.Struct, omit_defaults=True):
    """`F/bus/<id>/ledger`, retained: the books of the site whose connection that bus has, since local midnight."""

    day: Annotated[str, msgspec.Meta(pattern=r"^\d{4}-\d\d-\d\d$")]
    cost: Amount  # purchases, less sales, plus wear and fuel
    saving: Amount  # against batteries that only follow the meter
    imported: Amount = msgspec.field(name="import")  # MWh
    exported: Amount = msgspec.field(name="export")
    missing: Amount = 0.0  # seconds with no readings, which are in none of these
