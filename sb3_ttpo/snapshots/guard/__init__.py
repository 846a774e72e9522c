"""What watches an env during training: it audits restores, keeps a callback's edits, and bounds the cost of saving."""
