"""Questions put to a finished fit, such as how well it predicts and what its genes mean."""
