"""Screen a fleet's readings on their way to any predictor, in training and in tracking."""
