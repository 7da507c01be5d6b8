"""Laws and curves that models and contracts are made of."""
