"""Interfaces that take several runs at once."""
