"""The data of a model's rows as graphs of its `pm.Data`, so that `pm.set_data` reaches whatever reads them."""
