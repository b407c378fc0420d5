"""How a model's coefficients, variances and smoothness are found."""
