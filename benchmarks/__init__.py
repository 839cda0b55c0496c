"""The measurements of docs/benchmarks.md: a module for each of its sections.

`make bench-SECTION ARGS=--help` lists a section's parts. Their tools are in `support`.
"""
