"""All that steers XLA, or leans on one version of JAX."""
