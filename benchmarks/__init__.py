"""Timings beside peers. `python -m benchmarks [suite ...]` prints them as Markdown."""
