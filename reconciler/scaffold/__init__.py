"""What `keyctl init` writes: one file for each CI system."""
