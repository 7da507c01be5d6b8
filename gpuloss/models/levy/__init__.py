"""The parts of the Lévy-frailty model."""
