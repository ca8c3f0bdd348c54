"""The readers of users' files: maps, catalogs and small tables."""
