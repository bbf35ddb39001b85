"""Removing noise that has been measured."""
