"""A cost written out as text, such as `180 + 17.5P + 0.024P^2`."""

import re
import unicodedata

from .....nodes.framework.text import parse_number, quoted

_TERM = re.compile(
    r"(?P<sign>[-+]?)(?P<number>(?:\d+(?:[.,]\d*)?|[.,]\d+)(?:e[-+]?\d+)?)?"
    r"(?:\*?(?P<name>p_?g?_?(?:\d+(?=\^)|i)?|x)(?:\^(?P<order>[0-3]))?)?"
)


def parse_polynomial(text: str, *, decimal_comma: bool) -> dict[int, float]:
    """The coefficients by their order. Raises ValueError."""
    clean = text[:400].replace("²", "^2").replace("³", "^3").replace("**", "^").replace("−", "-")
    clean = re.sub(r"[·×]", "*", unicodedata.normalize("NFKC", clean).lower().rpartition("=")[2])
    refusal = ValueError(f"{quoted(text)} is not a polynomial in P up to cubic, such as 180 + 17.5P + 0.024P^2")
    if re.search(r"\d\s+[\d.]", clean) or not clean.strip():
        raise refusal
    terms: dict[int, float] = {}
    for part in re.split(r"(?<=[^e])(?=[-+])", "".join(clean.split())):
        if not (found := _TERM.fullmatch(part)) or not (found["number"] or found["name"]):
            raise refusal
        order = int(found["order"] or 1) if found["name"] else 0
        size = parse_number(found["sign"] + (found["number"] or "1"), decimal_comma=decimal_comma)
        terms[order] = terms.get(order, 0.0) + size
    return terms
