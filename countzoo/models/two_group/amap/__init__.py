"""The approximated maximum-average-power test."""
