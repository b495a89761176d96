"""Decisions to rules, counters to observations, and discovery."""
