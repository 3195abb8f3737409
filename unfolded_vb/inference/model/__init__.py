"""The observation, the posterior, and the expectations that the factors share."""
