"""The ways of fitting, one in each folder, and the start and the training loop that they share."""
