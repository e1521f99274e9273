"""What a fit reports: its estimates, their standard errors, and whether they can be trusted."""
