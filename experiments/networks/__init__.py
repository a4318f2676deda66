"""AggHB beside other optimizers in minibatch training: `compare`, `search`, `network`."""
