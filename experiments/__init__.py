"""Studies of the papers' claims, and benchmarks. Run each as `python -m experiments.NAME`."""
