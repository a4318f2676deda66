"""Losses, their constants and their least values."""
