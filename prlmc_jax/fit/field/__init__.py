"""Find a latent field and its hyperparameters from the density alone. It runs on the host."""
