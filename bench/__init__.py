"""The benchmarks. Run `python -m bench` from the checkout; README.md here gives the method."""
