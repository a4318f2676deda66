"""Reading a table, and every guess that this takes. Start with read.py.

Each guess is a rule in a module of its own. They apply in this order:

- kind.py: whether the file is a table at all, or LIBSVM text.
- delimiter.py, header.py and decimal_mark.py: how it is laid out.
- ids.py and label.py: what its columns are for.

Where a rule leaves two readings, it refuses the file and names the flag that decides.
"""
