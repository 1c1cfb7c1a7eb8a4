"""Markers for single cases of a parametrised test."""

import pytest


def slow_except(cases, *kept):
    """CI runs the `kept` cases, among the extended tests. The others are slow."""
    assert all(each in cases for each in kept)
    return [pytest.param(each, marks=pytest.mark.extended if each in kept else pytest.mark.slow) for each in cases]
