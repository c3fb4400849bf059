"""Training in a worker process, and model versions."""
