"""The speed comparison behind docs/performance.md. `scripts/benchmark` runs it."""
