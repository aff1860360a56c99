"""The `basinscope` command."""
