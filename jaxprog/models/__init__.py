"""Degradation models, each in its own file or folder, with any filter or fitter that only it uses."""
