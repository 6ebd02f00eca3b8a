"""What is inferred from a fitted model: variances, tests, means, forecasts and the bound."""
