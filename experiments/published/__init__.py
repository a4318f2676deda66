"""Our optimizers on benchmarks that others published: `published`."""
