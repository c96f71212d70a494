// Runs every kernel on exactly sized buffers, for the sanitizers. Prints how many items converged.
#include <cmath>
#include <cstdio>
#include <random>
#include <vector>

#include "entries.h"

template <class Real>
std::vector<Real> noise(int64_t count) {
  static std::mt19937 generator;
  std::vector<Real> values(count);
  for (auto &value : values) value = std::normal_distribution<Real>()(generator);
  return values;
}

template <class Real>
int exercise(int64_t lanes, int64_t n, int64_t m, int64_t k) {
  const Batch batch{n, m, k, sizeof(Real) == 4};
  auto A = noise<Real>(n * m * m), B = noise<Real>(n * m * k), W = B, again = B, G = B;
  auto escape = noise<Real>(n * m), V = noise<Real>(n * k * k), s = noise<Real>(n * k);
  auto scale = noise<Real>(n);
  if (n > 2) {
    B[m * k] = NAN;
    A[0] = INFINITY;
  }
  std::vector<double> bar(n, INFINITY), a(n), b(n), c(n), d(n);
  std::vector<int64_t> items(n), budget(n, 150), steps(n), status(n), doubt(n);
  std::vector<int64_t> ledger(4 * n + 2);
  auto nudges = noise<Real>(4 * m * k);
  int64_t unsettled = 0;
  for (int64_t i = 0; i < n; ++i) items[i] = n - 1 - i;

  const Problems problems{batch, A.data(), B.data(), items.data(), items.data()};
  for (int stage : {0, 1, 2}) {
    DescendJob job{problems, budget.data(), bar.data(), nudges.data(), stage > 0, 1, 0, 2, 1e-6,
                   stage < 2 ? 400.0 : 20.0, 1e-4, 400, 1e30, again.data(), ledger.data(), W.data(),
                   escape.data(), a.data(), b.data(), c.data(), d.data(), steps.data(),
                   status.data(), doubt.data()};
    if ((stage < 2 ? run_descend : run_second_stage)(&job, 2, lanes)) return -1000;
  }
  const std::vector<double> wide(W.begin(), W.end());
  auto g = noise<double>(n * m * k), g_turn = noise<double>(n * k * k), v = g, v_turn = g_turn;
  auto g_A = A;
  for (const double *given : {(double *)nullptr, g.data()}) {
    NewtonJob newton{problems, wide.data(), given, g_turn.data(), 1e-3, 1e-7, 0, 1e-9, 1e-4, 1,
                     steps.data(), v.data(), a.data(), b.data(), c.data(),
                     given ? v_turn.data() : nullptr, g_A.data(), given ? again.data() : nullptr};
    if (run_newton(&newton, 2, lanes)) return -1000;
  }
  CertificateJob certificate{problems, W.data(), W.data(), 1e-6, a.data(), steps.data()};
  if (run_certificate(&certificate, 2, lanes)) return -1000;

  // A and B serve as data of m rows.
  auto weights = noise<double>(n * m), xx = noise<double>(n * m * m), xy = noise<double>(n * m * k);
  std::vector<double> x[2] = {weights, weights}, y[3] = {noise<double>(n * k), y[0], y[0]};
  const Data data{batch, A.data(), B.data(), m % 2 ? weights.data() : nullptr,
                  nullptr, nullptr, nullptr, m};
  SumsJob sums{data, 1, x[0].data(), x[1].data(), y[0].data(), y[1].data(), a.data(), b.data(),
               c.data(), xx.data(), xy.data(), d.data()};
  ErrorJob error{data, x[0].data(), x[1].data(), y[0].data(), y[1].data(), xy.data(), a.data(),
                 y[2].data()};
  const SquareData square{data, 1, m % 3 == 0, 1, 1e-14};
  BalancedJob balanced{square, 1e-6, again.data(), scale.data(), s.data(), scale.data(),
                       scale.data(), &unsettled};
  GradientJob gradient{square, G.data(), scale.data(), s.data(), scale.data(), again.data(),
                       V.data(), data.weights ? x[0].data() : nullptr};
  if (run_sums(&sums, 2, lanes) || run_squared_error(&error, 2, lanes)) return -1000;
  if (m == k && (run_balanced(&balanced, 2, lanes) || run_gradient(&gradient, 2, lanes)))
    return -1000;

  std::vector<double> ones(n, 1);
  StreamJob stream{batch, A.data(), B.data(), W.data(), escape.data(), ones.data(),
                   ones.data(), budget.data(), 1e-3, 400, 2, again.data(), G.data(), V.data(),
                   a.data(), steps.data(), items.data()};
  if (run_stream(&stream, 2, lanes)) return -1000;
  PolarJob polar{batch, B.data(), m == k, W.data(), V.data(), s.data(), scale.data()};
  DerivativeJob derivative{batch, W.data(), V.data(), s.data(), scale.data(), G.data(), 1e-9,
                           again.data()};
  if (run_polar(&polar, 2, lanes) || run_derivative(&derivative, 2, lanes)) return -1000;
  // The polar factors are well-conditioned, so products take all that are finite.
  auto pair = noise<Real>(2 * n * k * k), least = noise<Real>(n);
  ProductsJob products{batch, W.data(), 10, again.data(), pair.data(), least.data(), scale.data(),
                       G.data()};
  if (run_products(&products, 2, lanes)) return -1000;
  for (auto &value : least) value = 0.5;
  if (run_products_derivative(&products, 2, lanes)) return -1000;
  int converged = 0;
  for (auto code : status) converged += code == 0;
  return converged;
}

int main() {
  const int64_t shapes[][3] = {{0, 3, 2}, {1, 1, 1},  {19, 3, 3}, {11, 7, 2},
                               {9, 6, 5}, {3, 24, 1}, {4, 25, 3}, {1, 33, 9}};
  int converged = 0;
  for (int lanes = 2; lanes <= widest_lanes(); lanes *= 2)
    for (auto &[n, m, k] : shapes)
      converged += exercise<double>(lanes, n, m, k) + exercise<float>(lanes, n, m, k);
  printf("%d\n", converged);
}
