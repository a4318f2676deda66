"""The folder on disk, and its tables and figures."""
