"""The choice of a method, for a call that names none."""
