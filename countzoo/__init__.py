"""A model zoo for sequencing counts."""
