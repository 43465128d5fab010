"""From draws to answers: imputations, intervals, components and diagnostics."""
