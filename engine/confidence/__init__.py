"""q-values and posterior error probabilities, from counts that merge across runs."""
