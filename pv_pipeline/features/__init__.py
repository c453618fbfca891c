"""What was known at an issue time, shaped for the models."""
