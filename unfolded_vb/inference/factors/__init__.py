"""A file for each factor of the posterior, with its update and its term of the ELBO."""
