// The random-intercept models of mixed_models.py, with the expected total of the response.
#include <TMB.hpp>
template<class Type> Type objective_function<Type>::operator()() {
  DATA_VECTOR(y); DATA_VECTOR(size); DATA_MATRIX(design); DATA_IMATRIX(groups); DATA_IVECTOR(owner);
  PARAMETER_VECTOR(u); PARAMETER_VECTOR(slopes); PARAMETER_VECTOR(log_sd);
  vector<Type> eta = design * slopes;
  Type nll = 0, total = 0;
  for (int k = 0; k < u.size(); k++) nll -= dnorm(u(k), Type(0), exp(log_sd(owner(k))), true);
  for (int i = 0; i < y.size(); i++) {
    for (int g = 0; g < groups.cols(); g++) eta(i) += u(groups(i, g));
    bool is_binomial = size.size() > 0;
    total += is_binomial ? size(i) * invlogit(eta(i)) : exp(eta(i));
    nll -= is_binomial ? dbinom(y(i), size(i), invlogit(eta(i)), true) : dpois(y(i), exp(eta(i)), true);
  }
  Type mean_weight = exp(u).mean();
  ADREPORT(total); ADREPORT(mean_weight);
  return nll;
}
