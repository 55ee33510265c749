// The E-step: the random effects of K independent groups, given the data and the parameters.
//
// Group k's effects are alpha = mode + root * u[k]', where mode and root come from the normal
// approximation at the conditional mode. The target is exact, and nearly standard normal in u.
functions {
  // The log-likelihood without its constants. A binomial y is a proportion, and its trials are in
  // the weights: wy is weight * y. `first` and `second` are the family's own values for each row.
  real log_likelihood(vector eta, vector wy, vector weight, int family, real size,
                      vector first, vector second) {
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
    } else if (family == 5) {  // negative binomial, log
      return dot_product(wy, eta) - dot_product(wy + size * weight, log1p_exp(eta - log(size)));
    } else if (family == 6) {  // gamma, log; first is log y
      return -size * dot_product(weight, exp(first - eta) + eta);
    } else if (family == 7) {  // beta, logit; first is the logit of y
      vector[rows(eta)] a = size * inv_logit(eta);
      return dot_product(weight, a .* first - lgamma(a) - lgamma(size * inv_logit(-eta)));
    } else if (family == 8) {  // ordinal, logit; first and second are the cuts around y
      return -dot_product(weight, log1p_exp(first - eta) + log1p_exp(eta - second));
    } else if (family == 9) {  // ordinal, probit, turned into the upper tail
      vector[rows(eta)] near = fmin(fmax(first - eta, eta - second), 37.0) / sqrt2();
      vector[rows(eta)] far = fmax(second - eta, eta - first) / sqrt2();
      return dot_product(weight, log(erfc(near) - erfc(far)));
    } else {  // zero-inflated; first is the logit of a zero's inflation, and second is y
      vector[rows(eta)] count;
      if (family == 10) {
        count = second .* eta - exp(eta);
      } else {
        count = second .* eta - (second + size) .* log1p_exp(eta - log(size));
      }
      return dot_product(weight, count + log1p_exp(first - count));
    }
  }
}
data {
  int<lower=1> N;
  int<lower=1> K;
  int<lower=1> r;
  int<lower=1, upper=11> family;
  real<lower=0> size;
  // 0: one expression over all rows, best for small groups. 1: a matrix product for each group.
  // 2: as 1, by Stan's fused kernel for an unweighted 0/1 logit model.
  int<lower=0, upper=2> form;
  array[K + 1] int start;  // rows are sorted by group; start[k] of them come before group k
  matrix[N, r] A;  // Z * Gamma * root
  vector[N] eta_at_mode;
  vector[form == 2 ? 0 : N] wy;
  vector[form == 2 ? 0 : N] weight;
  vector[family > 5 ? N : 0] first;
  vector[family > 5 ? N : 0] second;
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
                             family, size, first, second);
  } else {
    for (k in 1 : K) {
      int low = start[k] + 1;
      int high = start[k + 1];
      vector[r] own = u[k]';
      target += -0.5 * dot_self(mode[(k - 1) * r + 1 : k * r] + root[(k - 1) * r + 1 : k * r] * own);
      if (form == 2) {
        outcome[low : high] ~ bernoulli_logit_glm(A[low : high], eta_at_mode[low : high], own);
      } else if (family > 5) {
        target += log_likelihood(eta_at_mode[low : high] + A[low : high] * own, wy[low : high],
                                 weight[low : high], family, size, first[low : high],
                                 second[low : high]);
      } else {
        target += log_likelihood(eta_at_mode[low : high] + A[low : high] * own, wy[low : high],
                                 weight[low : high], family, size, first, second);
      }
    }
  }
}
