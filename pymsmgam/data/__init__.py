"""Panel data: its checks, its columns, and reading it from files."""
