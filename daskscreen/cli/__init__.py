"""The command line: options, progress, tables and messages."""
