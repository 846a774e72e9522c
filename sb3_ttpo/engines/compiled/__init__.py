"""The fast path: a standard MLP policy, run by compiled code on the policy's own memory."""
