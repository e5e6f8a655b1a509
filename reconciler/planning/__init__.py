"""Pure functions of the manifest, the state and the live keys. The time is an argument."""
