"""The limits that keep a huge or hostile manifest from exhausting time and memory."""

MAX_KEYS = 10_000
TOO_MANY_KEYS = f"the manifest is over the limit of {MAX_KEYS:,} keys."

MAX_DEPTH = 32
TOO_DEEP = f"the nesting is over the limit of {MAX_DEPTH} levels."

# The values that are written in the file.
MAX_WRITTEN_VALUES = 250_000
TOO_MANY_WRITTEN_VALUES = f"the manifest is over the limit of {MAX_WRITTEN_VALUES:,} values."

# The values once every YAML alias is written out. Long text counts as several values.
MAX_EXPANDED_VALUES = 500_000
CHARACTERS_PER_VALUE = 32
TOO_MANY_EXPANDED_VALUES = (
    f"aliases expand the manifest past the limit of {MAX_EXPANDED_VALUES:,} values."
)

# Errors past these counts are not listed.
MAX_ERRORS = 1000
MAX_REPEATED_NAME_ERRORS = 100
