"""Splines, random draws, Gaussians and the TensorLy adapter."""
