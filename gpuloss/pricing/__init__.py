"""Contracts, and their prices under any model."""
