"""What `aggadam`, `aggmuon` and `aggsoap` share.

Each of them is the momentum of warmup.py, its own preconditioner, and descent.py.
"""
