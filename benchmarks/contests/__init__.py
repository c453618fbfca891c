"""Our rank in public forecasting contests. docs/results.md has the protocols and the results."""
