"""`impute`: prepare the data, run the chains, stop and checkpoint."""
