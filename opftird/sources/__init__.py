"""Measurements and weather coming in."""
