"""Spreadsheets' tables, as the same tree that a topology file gives."""
