"""The benchmarks: data, models, runs and reports."""
