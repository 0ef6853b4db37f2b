"""Speed measurements; see docs/performance.md for the commands."""
