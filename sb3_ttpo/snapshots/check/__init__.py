"""The self-check, which proves that an env restores exactly or says why it does not."""
