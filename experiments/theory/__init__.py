"""The bounds beside observed errors, and exact quadratic rates: `theory`."""
