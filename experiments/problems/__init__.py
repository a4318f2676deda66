"""The paper's logistic regression: its losses, and their minima."""
