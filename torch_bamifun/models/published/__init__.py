"""The method as published, and BAMITA."""
