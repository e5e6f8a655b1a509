"""Carries out a plan, and recovers from an interrupted one."""
