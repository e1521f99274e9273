"""Maximum likelihood, in a batch or online."""
