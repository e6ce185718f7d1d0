"""Training runs and sweeps. The trainers need the `train` extra."""
