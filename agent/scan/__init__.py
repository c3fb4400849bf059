"""One scan: read, check, plugins, guard, write, watchdog, record."""
