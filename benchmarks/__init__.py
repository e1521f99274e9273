"""Speed and memory: `python -m benchmarks.NAME`. Run them on an otherwise idle machine."""
