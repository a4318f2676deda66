"""What a user gets who changes the optimizer and keeps the rate: `switch`."""
