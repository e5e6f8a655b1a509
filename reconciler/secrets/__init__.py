"""Delivers credentials to their destinations: one file for each kind, behind `Sink`."""
