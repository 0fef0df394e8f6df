"""The `pyro` backend. Only a fit imports torch: `backend` holds the options and loads the rest on use."""
