"""The `Model` interface and what a model is made of: parameters, units of measure, loads and readings."""
