"""ENTSO-E's transparency platform: day-ahead prices, as XML. The token is part of the address."""

import datetime
import re
from xml.etree import ElementTree

from ...dispatch.model.local_time import HOUR
from ...dispatch.model.spans import Span, Spans
from ..provider import (
    FeedError,
    Key,
    Keys,
    NoData,
    Provider,
    Reply,
    Request,
    Sent,
    Window,
    instant,
    priced,
    require_success,
    utc,
)

# Each bidding zone's short name, and its Energy Identification Code (EIC).
_ZONES = """
    AT 10YAT-APG------L  BE 10YBE----------2  BG 10YCA-BULGARIA-R  CH 10YCH-SWISSGRIDZ  CZ 10YCZ-CEPS-----N
    DE-LU 10Y1001A1001A82H  DE 10Y1001A1001A82H  LU 10Y1001A1001A82H  DK1 10YDK-1--------W  DK2 10YDK-2--------M
    EE 10Y1001A1001A39I  ES 10YES-REE------0  FI 10YFI-1--------U  FR 10YFR-RTE------C  GR 10YGR-HTSO-----Y
    HR 10YHR-HEP------M  HU 10YHU-MAVIR----U  IE 10Y1001A1001A59C  LT 10YLT-1001A0008Q  LV 10YLV-1001A00074
    NL 10YNL----------L  NO1 10YNO-1--------2  NO2 10YNO-2--------T  NO3 10YNO-3--------J  NO4 10YNO-4--------9
    NO5 10Y1001A1001A48H  PL 10YPL-AREA-----S  PT 10YPT-REN------W  RO 10YRO-TEL------P  RS 10YCS-SERBIATSOV
    SE1 10Y1001A1001A44P  SE2 10Y1001A1001A45N  SE3 10Y1001A1001A46L  SE4 10Y1001A1001A47J  SI 10YSI-ELES-----O
    SK 10YSK-SEPS-----K  IT-NORD 10Y1001A1001A73I  IT-CNOR 10Y1001A1001A70O  IT-CSUD 10Y1001A1001A71M
    IT-SUD 10Y1001A1001A788  IT-SARD 10Y1001A1001A74G  IT-SICI 10Y1001A1001A75E
"""
ZONES = dict(re.findall(r"(\S+) (\S{16})", _ZONES))
_QUARTER_HOURS_SINCE = datetime.datetime.fromisoformat("2025-09-30T22:00Z").timestamp()
_MAX_POINTS = 50_000


class _NoDoctype(ElementTree.TreeBuilder):
    """Entities can be declared only in a document type, so none is ever expanded or fetched."""

    def doctype(self, name: str, pubid: str, system: str) -> None:
        raise ElementTree.ParseError("it declares a document type")


def _requests(keys: Keys, token: str | None, window: Window) -> list[Request]:
    code = ZONES.get(keys["zone"].upper().replace("_", "-"), keys["zone"].upper())
    query = {
        "securityToken": token or "",
        "documentType": "A44",
        "in_Domain": code,
        "out_Domain": code,
        "contract_MarketAgreement.type": "A01",
        "periodStart": utc(window.start, "%Y%m%d%H00"),
        "periodEnd": utc(window.end, "%Y%m%d%H00"),
    }
    return [Request("/api", query)]


def _text(element: ElementTree.Element, path: str, default: str = "") -> str:
    return element.findtext("/".join("{*}" + name for name in path.split("/")), default).strip()


def _parse(reply: Reply, keys: Keys, window: Window) -> Sent:
    try:
        root = ElementTree.fromstring(reply.body, ElementTree.XMLParser(target=_NoDoctype()))
    except (ElementTree.ParseError, LookupError) as error:
        require_success(reply)
        raise FeedError(f"its reply is not the XML that was expected: {error}") from None
    reason = _text(root, "Reason/text")
    if "No matching data" in reason:
        raise NoData
    require_success(reply, reason)
    if reason:
        raise FeedError(f"it refused the request: {reason}")
    # Germany and Austria have a second, earlier auction, with other prices.
    sequence = "classificationSequence_AttributeInstanceComponent.position"
    main = [series for series in root.findall("{*}TimeSeries") if _text(series, sequence, "1") == "1"]
    units = {f"{_text(each, 'currency_Unit.name')}/{_text(each, 'price_Measure_Unit.name', 'MWH')}" for each in main}
    by_step: dict[float, list[Span]] = {}
    for series in main:
        for period in series.findall("{*}Period"):
            room = _MAX_POINTS - sum(map(len, by_step.values()))
            step, spans = _period(period, room, fills_forward=_text(series, "curveType") != "A01")
            by_step.setdefault(step, []).extend(spans)
    if not any(by_step.values()):
        raise NoData
    if len(units) > 1:
        raise FeedError("its prices are in several units")
    # Where two steps overlap with no sequence, the main auction is the hourly one until it went over to quarter-hours.
    is_hourly = max(span.end for spans in by_step.values() for span in spans) <= _QUARTER_HOURS_SINCE
    prices = Spans()
    for step in sorted(by_step, reverse=is_hourly):
        prices = prices.over(Spans(by_step[step]))
    return priced(prices, units.pop())


def _period(period: ElementTree.Element, room: int, *, fills_forward: bool) -> tuple[float, list[Span]]:
    """Its step, and a span for each. A curve that `fills_forward` leaves out each price that is like the last."""
    start, end = (
        instant(datetime.datetime.fromisoformat(_text(period, f"timeInterval/{x}"))) for x in ("start", "end")
    )
    minutes = re.fullmatch(r"PT([1-9]\d*)M", _text(period, "resolution").replace("PT1H", "PT60M"))
    if minutes is None or (end - start) / 60 / int(minutes[1]) > room:
        raise FeedError("its reply has a step that is not known, or too many of them")
    step = 60.0 * int(minutes[1])
    points = {
        int(_text(point, "position")): float(_text(point, "price.amount")) for point in period.findall("{*}Point")
    }
    spans: list[Span] = []
    price = None
    for place in range(round((end - start) / step)):
        price = points.get(place + 1, price if fills_forward else None)
        if price is not None:
            spans.append(Span(start + place * step, start + (place + 1) * step, price))
    return step, spans


_NAMES = "|".join(name.replace("-", "[-_]") for name in ZONES)
PROVIDER = Provider(
    "ENTSO-E",
    "price",
    {"zone": Key("DE-LU, NL, SE3 or an EIC code", pattern=rf"(?i){_NAMES}|\d\d[\w-]{{14}}")},
    "https://web-api.tp.entsoe.eu",
    _requests,
    _parse,
    token="needed",
    limits=[(400, 60.0)],
    publishes=13 * HOUR,
)
