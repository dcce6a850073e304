"""The benchmarks. Run `python -m bench` from the checkout; docs/performance.md gives the method."""
