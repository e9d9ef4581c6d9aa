"""The fast path for an equation whose rows are all seen exactly: its noise is solved for."""
