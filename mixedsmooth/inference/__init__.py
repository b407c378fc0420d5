"""What follows from a fit being a linear map of the response."""
