"""The exchanges of the sign optimizers."""
