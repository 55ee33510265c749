// The E-step: the random effects of K independent groups, given the data and the parameters.
//
// Group k's effects are alpha = mode + root * u[k]', where mode and root come from the normal
// approximation at the conditional mode. The target is exact, and nearly standard normal in u.
functions {
  // The log-likelihood without its constants. A binomial y is a proportion, and its trials are in
  // the weights: wy is weight * y.
  real log_likelihood(vector eta, vector wy, vector weight, int family, real size) {
    if (family == 1) {  // binomial, logit
      return dot_product(wy, eta) - dot_product(weight, log1p_exp(eta));
    } else if (family == 2) {  // binomial, probit; erfc underflows beyond 37
      vector[rows(eta)] z = fmin(fmax(eta, -37.0), 37.0) / sqrt2();
      return dot_product(wy, log(erfc(-z))) + dot_product(weight - wy, log(erfc(z)));
    } else if (family == 3) {  // binomial, complementary log-log
      vector[rows(eta)] hazard = exp(fmin(fmax(eta, -300.0), 300.0));
      return dot_product(wy, log(-expm1(-hazard))) - dot_product(weight - wy, hazard);
    } else if (family == 4) {  // Poisson, log
      return dot_product(wy, eta) - dot_product(weight, exp(eta));
    } else {  // negative binomial, log
      return dot_product(wy, eta) - dot_product(wy + size * weight, log1p_exp(eta - log(size)));
    }
  }
}
data {
  int<lower=1> N;
  int<lower=1> K;
  int<lower=1> r;
  int<lower=1, upper=5> family;
  real<lower=0> size;
  // 0: one expression over all rows, best for small groups. 1: a matrix product for each group.
  // 2: as 1, by Stan's fused kernel for an unweighted 0/1 logit model.
  int<lower=0, upper=2> form;
  array[K + 1] int start;  // rows are sorted by group; start[k] of them come before group k
  matrix[N, r] A;  // Z * Gamma * root
  vector[N] eta_at_mode;
  vector[form == 2 ? 0 : N] wy;
  vector[form == 2 ? 0 : N] weight;
  array[form == 2 ? N : 0] int outcome;
  array[form == 0 ? N : 0] int group_of_row;
  vector[K * r] mode;
  matrix[K * r, r] root;
  array[K * r] int group_of_effect;
}
parameters {
  matrix[K, r] u;
}
model {
  if (form == 0) {
    target += -0.5 * dot_self(mode + rows_dot_product(root, u[group_of_effect]));
    target += log_likelihood(eta_at_mode + rows_dot_product(A, u[group_of_row]), wy, weight,
                             family, size);
  } else {
    for (k in 1 : K) {
      int first = start[k] + 1;
      int last = start[k + 1];
      vector[r] own = u[k]';
      target += -0.5 * dot_self(mode[(k - 1) * r + 1 : k * r] + root[(k - 1) * r + 1 : k * r] * own);
      if (form == 2) {
        outcome[first : last] ~ bernoulli_logit_glm(A[first : last], eta_at_mode[first : last], own);
      } else {
        target += log_likelihood(eta_at_mode[first : last] + A[first : last] * own,
                                 wy[first : last], weight[first : last], family, size);
      }
    }
  }
}
