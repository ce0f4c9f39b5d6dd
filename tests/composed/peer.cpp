// The models of examples.py for TMB. `reported` has the parameters in hetjax's order and scale.
#include <TMB.hpp>

template <class Type>
matrix<Type> covariance(vector<Type> entries, int order) {
  matrix<Type> root(order, order);
  root.setZero();
  for (int i = 0, at = 0; i < order; i++)
    for (int j = 0; j <= i; j++, at++) root(i, j) = i == j ? exp(entries(at)) : entries(at);
  return root * root.transpose();
}

template <class Type>
Type objective_function<Type>::operator()() {
  DATA_STRING(model);
  PARAMETER_VECTOR(p);
  PARAMETER_MATRIX(u);
  Type loglik = 0;
  vector<Type> reported = p;

  // Normal effects in the rows of u, whose covariance has its parameters from `first`.
  auto effects = [&](int first) {
    int order = u.cols();
    matrix<Type> g = covariance<Type>(p.segment(first, order * (order + 1) / 2), order);
    density::MVNORM_t<Type> law(g);
    for (int i = 0; i < u.rows(); i++) loglik -= law(vector<Type>(u.row(i)));
    for (int i = 0; i < order; i++)
      for (int j = 0; j <= i; j++) reported(first++) = g(i, j);
  };

  if (model == "theoph") {
    DATA_VECTOR(conc); DATA_VECTOR(dose); DATA_VECTOR(time); DATA_IVECTOR(subject);
    effects(4);
    for (int i = 0; i < conc.size(); i++) {
      Type ke = exp(p(0)), ka = exp(p(1) + u(subject(i), 0)), cl = exp(p(2) + u(subject(i), 1));
      Type mean = dose(i) * ke * ka / cl / (ka - ke) * (exp(-ke * time(i)) - exp(-ka * time(i)));
      loglik += dnorm(conc(i), mean, exp(p(3)), true);
    }
  } else if (model == "bivariate" || model == "survival") {
    DATA_VECTOR(a); DATA_VECTOR(b); DATA_VECTOR(time); DATA_IVECTOR(subject);
    effects(model == "bivariate" ? 6 : 3);
    for (int i = 0; i < a.size(); i++) {
      int s = subject(i);
      loglik += dnorm(a(i), p(0) + u(s, 0) + (p(1) + u(s, 1)) * time(i), exp(p(2)), true);
      if (model == "bivariate" && s % 10 > 0)
        loglik += dnorm(b(i), p(3) + u(s, 2) + p(4) * time(i), exp(p(5)), true);
    }
    if (model == "survival") {
      DATA_VECTOR(end); DATA_VECTOR(died); DATA_VECTOR(arm);
      Type shape = reported(10) = exp(p(10));
      for (int s = 0; s < end.size(); s++) {
        Type risk = p(6) + p(7) * arm(s) + p(8) * u(s, 0) + p(9) * u(s, 1);
        loglik += died(s) * (risk + p(10) + (shape - 1) * log(end(s)));
        loglik -= exp(risk + shape * log(end(s)));
      }
    }
  } else if (model == "classes") {
    DATA_VECTOR(c); DATA_VECTOR(time); DATA_IVECTOR(sizes);
    Type between = reported(3) = exp(p(3)), share = reported(6) = invlogit(p(6));
    for (int s = 0, at = 0; s < sizes.size(); at += sizes(s++)) {
      matrix<Type> v(sizes(s), sizes(s));
      v.fill(between);
      for (int i = 0; i < sizes(s); i++) v(i, i) += exp(2 * p(2));
      density::MVNORM_t<Type> law(v);
      vector<Type> y = c.segment(at, sizes(s)), t = time.segment(at, sizes(s));
      Type rising = law(y - p(0) - p(1) * t), flat = law(y - p(4) - p(5) * t);
      loglik += logspace_add(log(share) - rising, log(1 - share) - flat);
    }
  } else if (model == "field") {
    DATA_MATRIX(y); DATA_MATRIX(x); DATA_MATRIX(spectrum);
    Type tau = reported(2) = exp(p(2)), kappa = reported(3) = exp(p(3)), square = 0;
    for (int i = 0; i < u.rows(); i++)
      for (int j = 0; j < u.cols(); j++) {
        square += kappa * u(i, j) * u(i, j);
        if (i) square += (u(i, j) - u(i - 1, j)) * (u(i, j) - u(i - 1, j));
        if (j) square += (u(i, j) - u(i, j - 1)) * (u(i, j) - u(i, j - 1));
        loglik += log(tau * (kappa + spectrum(i, j)) / Type(2 * M_PI)) / 2;
        loglik += dpois(y(i, j), exp(p(0) + p(1) * x(i, j) + u(i, j)), true);
      }
    loglik -= tau * square / 2;
  } else {
    DATA_VECTOR(y); DATA_INTEGER(rates);
    Type phi = reported(1) = 2 * invlogit(p(1)) - 1, sigma = reported(2) = exp(p(2));
    loglik += dnorm(u(0), Type(0), sigma / sqrt(1 - phi * phi), true);
    for (int t = 1; t < y.size(); t++) loglik += dnorm(u(t), phi * u(t - 1), sigma, true);
    vector<Type> rate = exp(p(0) + vector<Type>(u.col(0)));
    loglik += dpois(y, rate, true).sum();
    if (rates) ADREPORT(rate);
  }
  ADREPORT(reported);
  return -loglik;
}
