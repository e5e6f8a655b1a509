"""A plan as a value, and the ways to show that a plan is the one that was reviewed."""
