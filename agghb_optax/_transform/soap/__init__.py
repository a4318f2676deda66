"""The preconditioner of `aggsoap`. Read sides.py, step.py and refresh.py, in order."""
