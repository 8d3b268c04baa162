"""Vapor detection straight from the interferogram."""
