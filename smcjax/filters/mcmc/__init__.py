"""Sequential MCMC."""
