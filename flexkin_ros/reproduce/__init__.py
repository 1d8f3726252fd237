"""The papers' experiments, rerun. Each module is named after a preset and has `run`."""
