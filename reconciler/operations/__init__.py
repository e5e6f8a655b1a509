"""Joins the parts into the jobs that the CLI and the Python API offer."""
