// The convex relaxation WᵀW ⪯ I, in the eigenbasis of A. _solvers/relaxation.py explains the
// iteration, and _solvers/relaxation.py how its answer is made feasible.

template <class Layout>
class Relaxation {
  NAMES_OF(Layout);
  static constexpr double EPSILON = Limits<double>::epsilon;
  Matrix<L> V, Y, dZ, dY, first, second, third, z;  // Z = V diag(z) Vᵀ; the rest are in that basis
  Eigen<L> small;
  SingularValues<L> svd;

 public:
  Relaxation(Arena &a, int k)
      : V(a, k, k), Y(a, k, k), dZ(a, k, k), dY(a, k, k), first(a, k, k), second(a, k, k),
        third(a, k, k), z(a, k, 1), small(a, k, k), svd(a, k, k) {}

  // Sets X, given the gaps of A's eigenvalues over the lowest. `weights` is work space.
  void solve(const Matrix<L> &X, const Matrix<L> &gaps, const Matrix<L> &B,
             const Matrix<L> &weights, ConstraintSystem<L> &system, double depth, Mask running) {
    const int k = X.columns;
    const Vec size = norm(B) + EPSILON * EPSILON * EPSILON;
    clear(V);
    clear(Y);
    add_identity(V, L::splat(1));
    add_identity(Y, L::splat(FIRST_SLACK));
    EACH_CELL(z) z[i] = 2 * size;
    Vec t = L::splat(1);
    for (int step = 0;; ++step) {
      multiply(X, B, V);
      Vec mu{};
      for (int j = 0; j < k; ++j) {
        const Vec own = z(j, 0);
        EACH_CELL(gaps) weights.column(j)[i] = 1 / (gaps[i] + own);
        mu += Y(j, j) * own / Real(k);
      }
      weigh(X, X, weights);
      overlap(dZ, X, X);
      add_identity(dZ, L::splat(-1));
      const Vec resolved = depth * size + BARRIER_ERRORS * EPSILON * largest(z);
      running &= (norm(dZ) > FEASIBLE_ENOUGH) & (mu > resolved);
      if (step == INTERIOR_STEPS || !any(running)) break;
      mu *= smaller(CENTRING + (1 - t) * (1 - t), L::splat(1));
      t = advance(X, weights, system, mu, running);
    }
    transpose(first, V);
    multiply(weights, X, first);
    assign(X, weights);
    complete(X);
  }

 private:
  // One Newton step towards ZY = μI, from dZ = XᵀX − I. Gives its length.
  Vec advance(const Matrix<L> &X, const Matrix<L> &weights, ConstraintSystem<L> &system, Vec mu,
              Mask running) {
    const int k = X.columns;
    system.factorise(X, weights, [&](const Matrix<L> &block, int j) {
      const Vec inverse = 1 / z(j, 0);
      EACH_CELL(block) block[i] = 2 * block[i] + Y[i] * inverse;
    });
    for (int j = 0; j < k; ++j) dZ.set(j, j, L::held(dZ.column(j), j) + mu / z(j, 0));
    system.solve(dZ);
    multiply(first, Y, dZ);
    for (int j = 0; j < k; ++j) scale_column(first, j, 1 / z(j, 0));
    transpose(second, first);
    EACH_CELL(dY) dY[i] = -Y[i] - 0.5 * (first[i] + second[i]);
    for (int j = 0; j < k; ++j) dY.set(j, j, L::held(dY.column(j), j) + mu / z(j, 0));

    // The longest step that keeps both definite.
    diagonal_z(third);
    Vec lowest = relative_lowest(dZ);
    assign(third, Y);
    lowest = smaller(lowest, relative_lowest(dY));
    running &= inner(dZ, dZ) + inner(dY, dY) < INFINITY;
    const Vec t = TO_BOUNDARY / larger(-lowest, L::splat(TO_BOUNDARY));

    diagonal_z(first);
    EACH_CELL(Y) {
      first[i] = choose(running, first[i] + t * dZ[i], first[i]);
      Y[i] = choose(running, Y[i] + t * dY[i], Y[i]);
    }
    small.vectors(first, third);
    for (int j = 0; j < k; ++j) z.set(j, 0, larger(small.values[j], L::splat(NULL_SQUARE)));
    multiply(first, V, third);
    assign(V, first);
    multiply(first, Y, third);
    overlap(second, third, first);
    transpose(first, second);
    EACH_CELL(Y) Y[i] = 0.5 * (first[i] + second[i]);
    return t;
  }

  void diagonal_z(const Matrix<L> &out) {
    clear(out);
    for (int j = 0; j < out.columns; ++j) out.set(j, j, L::held(z.data, j));
  }

  // The lowest eigenvalue of `change` relative to the definite matrix in `third`.
  Vec relative_lowest(const Matrix<L> &change) {
    cholesky(third);
    divide(first, change, Vec{}, change, third);
    transpose(second, first);
    divide(first, second, Vec{}, second, third);
    small.factorise(first, nullptr);
    return small.values[0];
  }

  // Makes up the constraint in the k cheapest rows.
  void complete(const Matrix<L> &X) {
    const int k = X.columns;
    for (int j = 0; j < k; ++j)
      for (int i = 0; i < k; ++i) {
        Y.set(i, j, X(i, j));
        X.set(i, j, Vec{});
      }
    overlap(first, X, X);
    scale(first, L::splat(-1));
    add_identity(first, L::splat(1));
    small.vectors(first, V);
    for (int j = 0; j < k; ++j) scale_column(V, j, root(larger(small.values[j], Vec{})));
    // The rows are QVᵀ for the orthogonal Q that brings them nearest to what they were.
    multiply(first, Y, V);
    keep_only(first, inner(first, first) < INFINITY);
    scale(first, 1 / power_of_two<L>(largest(first), 4 * Limits<double>::tiny));
    svd.factorise(first, least_cosine(first));
    multiply(second, V, svd.V);
    transpose(third, second);
    multiply(Y, first, third);
    for (int j = 0; j < k; ++j)
      for (int i = 0; i < k; ++i) X.set(i, j, Y(i, j));
  }
};
