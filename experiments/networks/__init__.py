"""AggHB beside its rivals on minibatches: `compare`, `search` and `network`."""
