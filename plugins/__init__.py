"""Built-in plugins. They use the same SDK as anyone else's."""
