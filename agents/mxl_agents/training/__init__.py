"""Training runs. Only `run` and `options` can be imported without torch."""
