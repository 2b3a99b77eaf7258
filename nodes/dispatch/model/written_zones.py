"""Time zones as headings and titles write them, such as `UTC+1`, `CET/CEST` or `Europe/Oslo`."""

import datetime
import re
from typing import NamedTuple

from .local_time import DAY, HOUR, Zone, zone_named

# A region's standard time comes first. People write it for the region's clocks as well as for itself.
_REGIONS = {
    "Europe/Brussels": "CET CEST",
    "Europe/Berlin": "MEZ MESZ",
    "Europe/Helsinki": "EET EEST",
    "Europe/Lisbon": "WET WEST",
    "Europe/London": "GMT BST",
    "America/New_York": "EST EDT EPT ET",
    "America/Chicago": "- CDT CPT CT",
    "America/Denver": "- MDT MPT MT",
    "America/Los_Angeles": "PST PDT PPT PT",
    "Australia/Sydney": "AEST AEDT AET",
    "Pacific/Auckland": "NZST NZDT NZT",
    "Asia/Tokyo": "- JST",
    "Asia/Seoul": "- KST",
}
_REGION_OF = {name: region for region, names in _REGIONS.items() for name in names.split() if name != "-"}
_STANDARD = {names.split()[0] for names in _REGIONS.values()}
_UNCLEAR = ("CST", "MST", "IST", "AST", "ACST", "AWST", "SAST", "LST", "MSK")  # of several regions, or not listed
_AREAS = ("Africa", "America", "Asia", "Atlantic", "Australia", "Europe", "Indian", "Pacific", "Etc", "US")
_AREA = re.compile(rf"\b(?:{'|'.join(_AREAS)})/[\w/+-]+")
_OFFSET = re.compile(r"(?i)(?:utc|gmt)\s*([-+−])\s*(\d\d?)(?::?(\d\d))?(?![.,]?\d)")
_BARE_OFFSET = re.compile(r"(?:(?<=[(\[])|(?<=[A-Za-z] ))[-+−]\d\d:?\d\d(?![\d:])")
_UNIVERSAL = re.compile(r"(?i)utc|gmt|\bzulu\b|[(\[]Z[)\]]|[ _]Z\s*$")
_IN_CAPITALS = re.compile(r"[(\[]([A-Z]{1,4}T)[)\]]|[a-z][ _]([A-Z]{1,3}T)\b")
_NO_ZONES = ("START", "DST", "DT", "LT", "AT", "LAST", "NEXT", "UNIT", "NET", "VAT")
_PLAINLY_A_ZONE = re.compile(
    rf"{_AREA.pattern}|(?<![A-Za-z])(?:(?:UTC|GMT)(?:\s*[-+][\d:.]*\d)?|[CE]ES?T|MES?Z|BST|PST|[ECMP]DT|AE[SD]T)(?![A-Za-z])"
)
# Words that speak of a zone, or of a time with no summer time, and do not name one for sure.
_IN_WORDS = re.compile(
    r"(?i)(?<![a-z])(?:eastern|central|mountain|pacific|atlantic|european|greenwich|universal|(?:no|without)[ _]dst"
    r"|(?:standard|daylight|summer|winter|solar|market|nem|uk)[ _]time"
    r"|(?:winter|sommer|normal|vinter)(?:zeit|tid))(?![a-z])"
    rf"|(?:utc|gmt)\s*[-+−]\s*\d[\d.,:]*|{_AREA.pattern}"
)
_LIKE_A_CITY = re.compile(r"[(\[]([A-Z][a-z]+(?: [A-Z][a-z]+)?)(?: time)?[)\]]")


class WrittenZone(NamedTuple):
    words: str
    zone: Zone | None  # None where the words may mean several
    may_be_standard: bool = False  # they may also mean a time that takes no part in summer time


def parse_zone(text: str) -> Zone:
    """An IANA name, or an offset such as `UTC+1`. Raises ValueError."""
    offset = _OFFSET.fullmatch(text.strip())
    if offset is None:
        return zone_named(text.strip())
    seconds = int(offset[2]) * HOUR + int(offset[3] or 0) * 60
    return datetime.timezone(datetime.timedelta(seconds=seconds if offset[1] == "+" else -seconds))


def standard_time(zone: Zone, instant: float) -> str:
    """The offset that a zone has outside summer time, such as `UTC+01:00`."""
    moment = datetime.datetime.fromtimestamp(instant, zone)
    offset = (moment.utcoffset() or datetime.timedelta()) - max(
        moment.dst() or datetime.timedelta(), datetime.timedelta()
    )
    return str(datetime.timezone(offset))


def zone_in(text: str, near: Zone | None) -> WrittenZone | None:
    """The zone that the heading of a column of times names. An abbreviation that `near` uses means that zone."""
    if not _UNIVERSAL.search(text):
        text = _BARE_OFFSET.sub(r"UTC\g<0>", text)
    names = _abbreviations(text)
    area = _AREA.search(text)
    unclear = _IN_WORDS.search(text)
    offset = _OFFSET.search(text)
    if area:
        return _parsed(area[0])
    if len(names) > 1 and len({_REGION_OF.get(name) for name in names} - {None}) == 1:
        names = sorted(names, key=lambda name: name in _STANDARD or name not in _REGION_OF)[:1]
    elif offset and len(re.findall(r"[-+−]\s*\d", text)) > 1:
        return WrittenZone(text, None)
    elif offset:
        return _parsed(offset[0])
    elif _UNIVERSAL.search(text) and not re.search(r"(?i)(?:utc|gmt)\s*[-+−]\s*\d", text):
        return WrittenZone("UTC", datetime.UTC)
    elif unclear and (set(names) <= {"GMT"} or "DST" in unclear[0].upper()):
        return WrittenZone(unclear[0], None)
    if not names:
        return _of_a_city(text)
    name = names[0]
    may_be_standard = name in _STANDARD or name in _UNCLEAR
    if near and name in _names_used_by(near):
        return WrittenZone(name, near, may_be_standard)
    if len(names) > 1 or name not in _REGION_OF:
        return WrittenZone("/".join(names), None)
    return WrittenZone(name, zone_named(_REGION_OF[name]), may_be_standard)


def plain_zones(text: str) -> str:
    """Of a text on some other subject, the words that can only be a zone."""
    return " ".join(dict.fromkeys(_PLAINLY_A_ZONE.findall(text)))


def without_zone(text: str) -> str:
    for pattern in (_AREA, _OFFSET, _UNIVERSAL):
        text = pattern.sub("", text)
    for name in _abbreviations(text):
        text = re.sub(f"(?i){name}", "", text)
    return re.sub(r"[(\[][\s/]*[)\]]", "", text)


def _parsed(words: str) -> WrittenZone:
    try:
        return WrittenZone(words, parse_zone(words))
    except ValueError:
        return WrittenZone(words, None)


def _of_a_city(text: str) -> WrittenZone | None:
    """Such as `(London)`."""
    for city in _LIKE_A_CITY.findall(text):
        for area in ("Europe", "America", "Australia", "Asia", "Africa"):
            if zone := _parsed(f"{area}/{city.replace(' ', '_')}").zone:
                return WrittenZone(city, zone)
    return None


def _abbreviations(text: str) -> list[str]:
    """One of two letters, or one that is not known, counts only in capitals: in brackets, or after small letters."""
    words = [word.upper() for word in re.findall(r"[A-Z]{2,}(?![a-z])|[A-Za-z][a-z]*", text) if len(word) > 2]
    known = [word for word in words if word in _REGION_OF or word in _UNCLEAR]
    capitals = [word for word in map("".join, _IN_CAPITALS.findall(text)) if word not in _NO_ZONES]
    return list(dict.fromkeys(known + capitals))


def _names_used_by(zone: Zone) -> set[str | None]:
    winter = 20_100 * DAY
    return {datetime.datetime.fromtimestamp(instant, zone).tzname() for instant in (winter, winter + 182 * DAY)}
