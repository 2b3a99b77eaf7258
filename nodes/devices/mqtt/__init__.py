"""Devices that speak MQTT, each in its own topics and payloads."""
