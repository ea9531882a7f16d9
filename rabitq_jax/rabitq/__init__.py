"""RaBitQ: short codes with an unbiased distance estimator and an error bound."""
