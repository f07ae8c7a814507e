"""Tables, formulas, Bambi models and model files, each turned into a ``pm.Model``."""
