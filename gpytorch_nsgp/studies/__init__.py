"""The three simulation studies of Konzen, Shi and Wang. Each writes a table and figures to a folder."""
