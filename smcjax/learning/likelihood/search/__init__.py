"""The optimisers that climb a likelihood, and the scores that they climb by."""
