// The polar factor of a middling matrix and its derivative, from products in the input's precision.
// _polar/by_products.py defines what they return, and the modules that it imports the methods.

// As in _polar/decomposition.py, spectral_bounds.py and lyapunov.py.
constexpr double SMALLEST_GRAM = 1e-24, BOUND_MARGIN = 1e-4, LYAPUNOV_ERROR = 32;
// Eigenvalues this near their mean are bounded well enough by their distance from it.
constexpr double CLUSTERED = 0.5;
// The squarings that give that distance to about a fifth, and the least eigenvalue to a fraction
// of a percent of the largest.
constexpr int COARSE_SQUARINGS = 3, FINE_SQUARINGS = 8;
// A square Gaussian matrix has eigenvalues with a variance of 1, and evenly spread singular values
// have under 0.8. From here on the bounds would be wasted.
constexpr double HOPELESS_VARIANCE = 0.8;

// The columns that one product of a triangle takes: few, but enough to fill its tiles.
constexpr int STRIP = 8;

// out = XᵀY where that is symmetric, from one triangle.
template <class L>
void symmetric_overlap(const Matrix<L> &out, const Matrix<L> &X, const Matrix<L> &Y) {
  for (int first = 0; first < X.columns; first += STRIP) {
    Matrix<L> part = out, left = X, right = Y;
    left.columns = first + STRIP < X.columns ? first + STRIP : X.columns;
    right.columns = left.columns - first, right.data = Y.column(first), part.data = out.column(first);
    overlap(part, left, right);
    for (int i = 0; i < left.columns; ++i)
      for (int j = i < first ? first : i + 1; j < left.columns; ++j) out.set(j, i, out(i, j));
  }
}

// The items of a job's `pair` hold two matrices each.
template <class L>
typename L::Real *of_pair(const ProductsJob &job, const Items<L> &items, int which) {
  return (typename L::Real *)job.pair + (items.task(0) + which) * job.k * job.k;
}

template <class Layout>
struct ByProducts {
  NAMES_OF(Layout);
  using Job = ProductsJob;
  Matrix<L> M, X, next, gram, inverse, power, spare;

  ByProducts(Arena &a, const Job &job)
      : M(a, job.m, job.k), X(a, job.m, job.k), next(a, job.m, job.k), gram(a, job.k, job.k),
        inverse(a, job.k, job.k), power(a, job.k, job.k), spare(a, job.k, job.k) {}

  void run(const Job &job, const Items<L> &items) {
    items.load(M, job.M);
    symmetric_overlap(gram, M, M);
    const double mean = trace(gram)[0] / job.k;
    scale(gram, L::splat(1 / mean));
    items.write((Real *)job.least, Vec{});
    if (!(mean > SMALLEST_GRAM && mean < 1 / SMALLEST_GRAM)) return;
    if (inner(gram, gram)[0] > (1 + HOPELESS_VARIANCE) * job.k) return;
    const double high = 1 + radius(1, COARSE_SQUARINGS);
    const double low = high < 1 + CLUSTERED ? 2 - high : high - radius(high, FINE_SQUARINGS);
    if (!(low * job.condition * job.condition > high)) return;

    const double least = sqrt(low / high), top = sqrt(high * mean), rows = sqrt(double(job.m));
    scale(M, L::splat(1 / top));
    scale(gram, L::splat(1 / high));
    iterate(least);
    symmetric_overlap(gram, X, M);
    scale(gram, L::splat(rows));
    scale(inverse, L::splat(1 / rows));
    items.store(X, job.Q);
    items.store(gram, of_pair(job, items, 0));
    items.store(job.m > job.k ? inverse : gram, of_pair(job, items, 1));
    items.write((Real *)job.least, L::splat(least));
    items.write((Real *)job.scale, L::splat(top / rows));
  }

 private:
  // A bound on the distance of the eigenvalues of `gram` from `centre`, by Gelfand's formula.
  double radius(double centre, int squarings) {
    assign(power, gram);
    add_identity(power, L::splat(-centre));
    double bound = 1;
    for (int done = 0;; ++done) {
      const double size = norm(power)[0];
      bound *= pow(size, 1.0 / (1 << done));
      if (done == squarings || bound < BOUND_MARGIN) return bound + BOUND_MARGIN * centre;
      scale(power, L::splat(1 / size));
      symmetric_overlap(spare, power, power);
      swap(power, spare);
    }
  }

  // The scaled Newton-Schulz iteration from M. It leaves X = Q, and for a tall M also M·inverse = Q.
  void iterate(double least) {
    for (bool is_first = true;; is_first = false) {
      const double stretch = sqrt(3 / (1 + least + least * least)), width = (1 - least) / (1 + least);
      const double a = 1.5 * stretch, b = 0.5 * stretch * stretch * stretch;
      const bool is_last = width * width < 2 * Limits<Real>::epsilon;
      least = a * least - b * least * least * least;
      const double centring = is_last ? 2 / (1 + least) : 1;
      scale(gram, L::splat(-b * centring));
      add_identity(gram, L::splat(a * centring));
      multiply(next, is_first ? M : X, gram);
      swap(X, next);
      if (M.rows > M.columns) {
        is_first ? assign(spare, gram) : multiply(spare, inverse, gram);
        swap(inverse, spare);
      }
      if (is_last) return;
      symmetric_overlap(gram, X, X);
    }
  }
};

template <class Layout>
struct DerivativeByProducts {
  NAMES_OF(Layout);
  using Job = ProductsJob;
  Matrix<L> Q, G, change, D, K, before, half, spin, spare;

  DerivativeByProducts(Arena &a, const Job &job)
      : Q(a, job.m, job.k), G(a, job.m, job.k), change(a, job.m, job.k), D(a, job.k, job.k),
        K(a, job.k, job.k), before(a, job.k, job.k), half(a, job.k, job.k), spin(a, job.k, job.k),
        spare(a, job.k, job.k) {}

  void run(const Job &job, const Items<L> &items) {
    items.load(Q, job.Q);
    items.load(G, job.M);
    items.load(D, of_pair(job, items, 0));
    overlap(K, Q, G);
    solve(items.read((Real *)job.least)[0], sqrt(double(job.m)));
    if (job.m == job.k) {
      multiply(change, Q, spin);
    } else {
      items.load(D, of_pair(job, items, 1));
      multiply(change, G, D);
      subtract_product(spin, spin, K, D);
      scale(spin, L::splat(-1));
      subtract_product(change, change, Q, spin);
    }
    scale(change, 1 / items.read((Real *)job.scale));
    items.store(change, job.result);
  }

 private:
  // Chebyshev's iteration for HΩ + ΩH = K − Kᵀ, with H in D and its eigenvalues in high·[least, 1].
  void solve(double least, double high) {
    const double radius = (1 - least) / (1 + least), sum = high * (1 + least);
    scale(D, L::splat(-2 / sum));
    add_identity(D, L::splat(1));
    clear(before);
    assign(half, K);
    double weight = 2;
    for (double error = radius;; error *= weight * radius / 2) {
      transpose(spin, half);
      add(spin, half, L::splat(-1), spin);
      if (!(error > LYAPUNOV_ERROR * Limits<Real>::epsilon)) return scale(spin, L::splat(1 / sum));
      weight = 1 / (1 - radius * radius * weight / 4);
      multiply(spare, D, spin);
      EACH_CELL(K) before[i] += Real(weight) * (K[i] + Real(0.5) * spare[i] - before[i]);
      swap(before, half);
    }
  }
};
