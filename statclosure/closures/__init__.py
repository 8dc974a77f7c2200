"""The closure families, and the training and checkpoints that they share."""
