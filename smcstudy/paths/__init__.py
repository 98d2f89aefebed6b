"""What follows a filter: smoothed paths, quantiles, residuals and forecasts."""
