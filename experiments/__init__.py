"""One script for each published result: `python -m experiments.NAME --out DIR`."""
