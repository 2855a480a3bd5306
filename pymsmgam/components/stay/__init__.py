"""The stay: rates that depend on the time since the present state was entered."""
