"""Files, threads, addresses, optional libraries and the schemas that ship with keyctl."""
