"""The measurements behind docs/evidence: `speed` times pmcheck, and `evidence` counts how often it is right."""
