"""One file for each output format. Text from a manifest or the API leaves here inert."""
