"""Taking a step on any pytree: its leaves, its boxes, its sharding, its compiler."""
