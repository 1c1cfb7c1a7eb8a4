"""The joint model of readings and recorded failures."""
