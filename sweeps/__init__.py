"""Many parameter points and starts: axes, the batched integrator, scheduling, the dataset and its store."""
