"""The `bamifun` command."""
