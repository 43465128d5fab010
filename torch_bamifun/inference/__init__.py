"""Inference after imputation."""
