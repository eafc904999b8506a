"""From a command line to checked cells: the schema, overrides, the grid and plug-ins."""
