"""The providers, by the name that a topology gives under `feed`. A new one is one file, and a row here."""

from ..provider import Provider
from . import awattar, energy_charts, entsoe, forecast_solar, home_assistant, octopus, open_meteo, tibber

PROVIDERS: dict[str, Provider] = {
    "awattar": awattar.PROVIDER,
    "energy-charts": energy_charts.PROVIDER,
    "entsoe": entsoe.PROVIDER,
    "octopus": octopus.PROVIDER,
    "tibber": tibber.PROVIDER,
    "forecast-solar": forecast_solar.PROVIDER,
    "open-meteo": open_meteo.PROVIDER,
    "home-assistant": home_assistant.PROVIDER,
}
