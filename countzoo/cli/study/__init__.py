"""`countzoo compare` and `countzoo calibrate`: several candidates on one data set."""
