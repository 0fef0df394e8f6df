"""What users call and are handed: a thin face over everything below."""
