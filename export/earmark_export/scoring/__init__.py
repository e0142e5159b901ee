"""The one implementation of every score: training, `earmark evaluate` and the benchmarks use it."""
