"""The output formats, and the wording that they share.

Text that comes from a manifest or from the API is sanitized before it leaves this package.
"""
