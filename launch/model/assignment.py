"""What one bus is given: its own data and its law's parameters, and nothing of any other bus."""

import msgspec

from ...nodes.bus.data import BusData
from ...nodes.bus.messages import AgreementTerms
from ...nodes.dispatch.model.lines import Network
from .topology import LawSpec


class BusAssignment(msgspec.Struct, frozen=True):
    data: BusData
    law: LawSpec
    private: bool
    state_period: float
    network: Network = "none"
    agreement: AgreementTerms | None = None
