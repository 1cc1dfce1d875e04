"""Mass, cdf, quantiles and moments of an interval, all built on a family's log-ratio."""
