"""Find implausible readings, repairs and used units, before a predictor sees them."""
