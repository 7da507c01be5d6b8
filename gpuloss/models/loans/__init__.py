"""The calculations of `CreditRiskPlus`."""
