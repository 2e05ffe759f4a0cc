"""The experiments behind every figure in docs/performance.md."""
