"""`learn_shield` and refits, which pick the model and the kind of shield."""
