"""Plain values. Each is normalized where it enters, so `==` is the only comparison needed."""
