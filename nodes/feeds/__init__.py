"""Forecasts that a site gets for itself: from providers of prices and sun, and from its own past."""
