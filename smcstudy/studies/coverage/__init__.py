"""Whether the standard errors of a single run can be trusted."""
