"""The statistics of a life test: confidence bounds, residuals, tests of fit, shelf life and test plans."""
