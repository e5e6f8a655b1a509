__version__ = "0.2.0"

# The `formatVersion` of the JSON outputs and of a saved plan.
FORMAT_VERSION = 1
