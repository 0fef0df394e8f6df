"""From files to an AnnData, with a module for each format."""
