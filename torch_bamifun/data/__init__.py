"""Labelled observations, transforms and simulators."""
