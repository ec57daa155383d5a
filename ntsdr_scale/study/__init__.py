"""The paper's study: baselines, simulated data, and landmarks against exact mode."""
