"""The reports that change nothing, as pure functions of the state and the live keys."""
