"""What the model is: likelihoods, penalties, covariance structures, the problem."""
