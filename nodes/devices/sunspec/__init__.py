"""Meters, solar inverters and batteries that speak SunSpec over Modbus TCP."""
