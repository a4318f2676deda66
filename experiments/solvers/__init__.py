"""`auto_agghb` beside FISTA and L-BFGS. Start with jobs.py, which has the protocol."""
