"""Files and named sets, read into arrays."""
