"""A study is a module whose `run(data, rounds)` gives its tables by name."""
