"""How each kind of object is saved and written back, and the walk that finds all that an env holds."""
