"""Our optimizers beside tuned rivals on small networks: `compare`."""
