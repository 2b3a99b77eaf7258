"""ASCII in place of the characters that a terminal's encoding lacks."""

import codecs
import functools

_CELLS = dict(zip("λ→⇄–−─━│┤└▲▶✔✘✗…⋯≈∞·×↑↓ρ²", "L>=---=|++^>+XX~.~*.x^vr2", strict=True))
_WORDS = {"λ": "lambda", "…": "...", "→": "->", "∞": "inf", "€": "EUR", "µ": "u", "μ": "u"}
_UPPER_DOTS, _LOWER_DOTS = 0x1B, 0xE4  # of a braille cell


def _cell(character: str) -> str | None:
    if "\u2800" <= character <= "\u28ff":
        dots = ord(character) - 0x2800
        return " '.:"[bool(dots & _UPPER_DOTS) + 2 * bool(dots & _LOWER_DOTS)]
    return _CELLS.get(character)


def _spell(error: UnicodeError) -> tuple[str, int]:
    assert isinstance(error, UnicodeEncodeError)
    missing = error.object[error.start : error.end]
    return "".join(_WORDS.get(c) or _cell(c) or ascii(c)[1:-1] for c in missing), error.end


SPELL = "gridfleet.spell"  # an error handler for a text stream
codecs.register_error(SPELL, _spell)


@functools.cache
def _narrowed(character: str, encoding: str) -> str:
    return character if character.encode(encoding, "ignore") else _cell(character) or "_"


def same_width(text: str, encoding: str) -> str:
    """One character for each, so that columns stay in line."""
    return text if text.isascii() or encoding.startswith("utf") else "".join(_narrowed(c, encoding) for c in text)
