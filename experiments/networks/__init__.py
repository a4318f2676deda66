"""What `compare`, `published` and `switch` share: optimizers, tasks and training.

To add an optimizer, add an entry to optimizers.py. To add a task, add one to tasks/.
"""
