// The polar factor and its derivative, in double precision whatever the input's type.
// _polar/decomposition.py and _polar/derivative.py define what they return.

// A divisor under this share of the largest singular value always counts as zero. It is 64ε^1.5,
// down to which the decomposition in PyTorch is accurate.
constexpr double POLAR_RESOLUTION = 2.1e-22;

// The determinant of a square X, which is destroyed, by plane rotations of its columns.
template <class L>
typename L::Vec determinant(const Matrix<L> &X) {
  auto product = L::splat(1);
  for (int p = 0; p < X.columns; ++p) {
    for (int q = p + 1; q < X.columns; ++q) {
      const auto a = X(p, p), b = X(p, q), length = root(a * a + b * b);
      rotate(X, p, q, choose(length > 0, a / length, L::splat(1)), -ratio(b, length));
    }
    product *= X(p, p);
  }
  return product;
}

// X = U diag(s) Vᵀ for a finite X of size about 1, with U in place of X.
template <class Layout>
struct SingularValues {
  NAMES_OF(Layout);
  Matrix<L> V, s, axis;

  SingularValues(Arena &a, int m, int k) : V(a, k, k), s(a, k, 1), axis(a, m, 1) {}

  void factorise(const Matrix<L> &X, double accuracy) {
    clear(V);
    add_identity(V, L::splat(1));
    orthogonalise(X, &V, accuracy);
    Mask deficient{};
    for (int j = 0; j < X.columns; ++j) {
      const Vec square = column_square(X, j);
      const Mask null = square <= NULL_SQUARE;
      const Vec length = choose(null, Vec{}, root(square));
      s.set(j, 0, length);
      scale_column(X, j, ratio(L::splat(1), length));
      deficient |= null;
    }
    if (any(deficient))
      for (int j = 0; j < X.columns; ++j) complete(X, j, s(j, 0) == 0);
  }

  // Where det U is negative, turns the direction of the least singular value round. det V is 1.
  void make_rotation(const Matrix<L> &U, const Matrix<L> &spare) const {
    Vec least = L::splat(INFINITY);
    for (int j = 0; j < U.columns; ++j) least = smaller(least, s(j, 0));
    assign(spare, U);
    Mask pending = determinant(spare) < 0;
    for (int j = 0; j < U.columns; ++j) {
      const Vec value = s(j, 0);
      const Mask here = pending & (value == least);
      const Vec sign = choose(here, L::splat(-1), L::splat(1));
      scale_column(U, j, sign);
      s.set(j, 0, value * sign);
      pending &= !here;
    }
  }

 private:
  // Fills the zero column j from the coordinate axis that lies furthest outside the others' span.
  void complete(const Matrix<L> &U, int j, Mask where) {
    if (!any(where)) return;
    row_squares(axis, U);
    Vec least = L::splat(INFINITY);
    for (int i = 0; i < U.rows; ++i) least = smaller(least, axis(i, 0));
    Mask pending = !Mask{};
    for (int i = 0; i < U.rows; ++i) {
      const Mask here = pending & (axis(i, 0) == least);
      axis.set(i, 0, choose(here, L::splat(1), Vec{}));
      pending &= !here;
    }
    for (int pass = 0; pass < 2; ++pass)  // twice is enough, for Gram-Schmidt
      for (int l = 0; l < U.columns; ++l) {
        const Vec along = dot<L>(U.column(l), axis.data, U.height);
        EACH_CELL(axis) axis[i] -= along * U.column(l)[i];
      }
    scale(axis, 1 / norm(axis));
    EACH_CELL(axis) U.column(j)[i] = choose(where, axis[i], U.column(j)[i]);
  }
};

template <class Layout>
struct Polar {
  NAMES_OF(Layout);
  using Job = PolarJob;
  Matrix<L> X, Q, Vt, size;
  SingularValues<L> svd;

  Polar(Arena &a, const Job &job)
      : X(a, job.m, job.k), Q(a, job.m, job.k), Vt(a, job.k, job.k), size(a, 1, 1),
        svd(a, job.m, job.k) {}

  void run(const Job &job, const Items<L> &items) {
    items.load(X, job.M);
    const double tiny = job.single ? Limits<float>::tiny : Limits<double>::tiny;
    const Vec unit = power_of_two<L>(largest(X), 4 * tiny);
    scale(X, 1 / unit);
    const Mask broken = !(inner(X, X) < INFINITY);
    if (any(broken)) keep_only(X, !broken);
    // Cosines well below its rounding cannot show in a single-precision result.
    svd.factorise(X, job.single ? Limits<float>::epsilon / 8 : least_cosine(X));
    if (job.rotation) svd.make_rotation(X, Q);
    transpose(Vt, svd.V);
    multiply(Q, X, Vt);
    if (any(broken)) {
      scale(Q, choose(broken, L::splat(NAN), L::splat(1)));
      scale(svd.s, choose(broken, L::splat(NAN), L::splat(1)));
    }
    size.set(0, 0, unit);
    items.store(Q, job.Q);
    items.store(svd.V, job.V);
    items.store(svd.s, job.s);
    items.store(size, job.scale);
  }
};

template <class Layout>
struct Derivative {
  NAMES_OF(Layout);
  using Job = DerivativeJob;
  Matrix<L> G, U, Y, V, K, Kt, s, cutoff, size;

  Derivative(Arena &a, const Job &job)
      : G(a, job.m, job.k), U(a, job.m, job.k), Y(a, job.m, job.k), V(a, job.k, job.k),
        K(a, job.k, job.k), Kt(a, job.k, job.k), s(a, job.k, 1), cutoff(a, job.k, 1),
        size(a, 1, 1) {}

  void run(const Job &job, const Items<L> &items) {
    items.load(Y, job.Q);
    items.load(V, job.V);
    items.load(s, job.s);
    items.load(size, job.scale);
    items.load(G, job.G);
    auto reciprocal = [](Vec x, Vec least) { return choose(x <= least, Vec{}, 1 / x); };

    // In the basis V: U times the skew part over sᵢ + sⱼ, plus what is normal to U over sⱼ.
    multiply(U, Y, V);
    find_cutoffs(job.rank_tolerance);
    multiply(Y, G, V);
    overlap(K, U, Y);
    transpose(Kt, K);
    for (int j = 0; j < K.columns; ++j) {
      const Vec own = s(j, 0), least = cutoff(j, 0);
      const Vec inverse = job.m == job.k ? Vec{} : reciprocal(own, least);
      Vec *entries = K.column(j), *mirrored = Kt.column(j);
      EACH_CELL(s)
        entries[i] = entries[i] * inverse -
                     (entries[i] - mirrored[i]) * reciprocal(s[i] + own, larger(cutoff[i], least));
      scale_column(Y, j, inverse);
    }
    subtract_product(Y, Y, U, K);
    transpose(Kt, V);
    multiply(G, Y, Kt);
    scale(G, 1 / size(0, 0));
    items.store(G, job.result);
  }

 private:
  // For each singular value, the most that rounding could have made of a zero. Y and K are spoilt.
  void find_cutoffs(double tolerance) {
    const Vec most = largest(s);
    EACH_CELL(cutoff) cutoff[i] = most;
    Mask is_weak{};
    for (int j = 0; j < s.rows; ++j) is_weak |= s(j, 0) <= most * tolerance;
    if (any(is_weak)) {
      lower_cutoffs(V, K);
      lower_cutoffs(U, Y);
    }
    EACH_CELL(cutoff) cutoff[i] = larger(cutoff[i] * tolerance, most * POLAR_RESOLUTION);
  }

  // To Σₗ|vectors(l, j)|·lengthₗ, with the lengths of M's columns for V, and of its rows for U.
  void lower_cutoffs(const Matrix<L> &vectors, const Matrix<L> &spare) {
    Vec *lengths = spare.column(0);
    for (int h = 0; h < vectors.height; ++h) lengths[h] = Vec{};
    for (int j = 0; j < vectors.columns; ++j) {
      const Vec value = s(j, 0), *entries = vectors.column(j);
      for (int h = 0; h < vectors.height; ++h)
        lengths[h] += (entries[h] * value) * (entries[h] * value);
    }
    for (int h = 0; h < vectors.height; ++h) lengths[h] = root(lengths[h]);
    for (int j = 0; j < vectors.columns; ++j) {
      Vec terms{};
      for (int h = 0; h < vectors.height; ++h) terms += magnitude(vectors.column(j)[h]) * lengths[h];
      cutoff.set(j, 0, smaller(cutoff(j, 0), L::total(terms)));
    }
  }
};
