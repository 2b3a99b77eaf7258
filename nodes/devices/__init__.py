"""Drivers for meters and inverters, their emulators, and Home Assistant. A fleet with none imports none of it."""
