"""The general path model."""
