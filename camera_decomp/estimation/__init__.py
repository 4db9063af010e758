"""The model, its noise, keyframes, hypotheses and the solver, for every use of them."""
