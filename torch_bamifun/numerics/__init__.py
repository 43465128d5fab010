"""Splines, random draws, the exponential kernel and the TensorLy adapter."""
