"""Error distributions, outcomes, the sample and the solver. Arrays only."""
