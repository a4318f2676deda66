"""AggHB beside other optimizers on two small neural networks: `network`."""
