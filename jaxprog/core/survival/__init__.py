"""Learning from recorded failures: sensors to indicators, survival regressions, the joint model, and their scores."""
