// Stochastic volatility for TMB, with the path as the random effects.
#include <TMB.hpp>

template <class Type>
Type objective_function<Type>::operator()() {
  DATA_VECTOR(y);
  PARAMETER(mean);
  PARAMETER(logit);
  PARAMETER(log_scale);
  PARAMETER_VECTOR(h);
  Type persistence = 2 * invlogit(logit) - 1, scale = exp(log_scale);
  Type cost = -dnorm(h(0), mean, scale / sqrt(1 - persistence * persistence), true);
  for (int t = 1; t < y.size(); t++) cost -= dnorm(h(t), mean + persistence * (h(t - 1) - mean), scale, true);
  for (int t = 0; t < y.size(); t++) cost -= dnorm(y(t), Type(0), exp(h(t) / 2), true);
  return cost;
}
