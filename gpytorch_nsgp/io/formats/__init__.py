"""From files to datasets and tables, with their numbers decoded."""
