"""Saving and restoring envs, under one rule:

Everything that an env's code can reach is either in the snapshot, or unchanged since the snapshot was taken.

`objects` saves what an env holds. `outside` compares the rest, and `io_watch` notices what leaves the process. `env`
applies the rule to one env, and `simulator` is what training and planning talk to.
"""
