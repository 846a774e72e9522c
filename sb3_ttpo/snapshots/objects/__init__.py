"""Python state: how each kind of object is saved, and the walk that finds all that an env holds."""
