// One-sided Jacobi rotations, after Hestenes. They keep small singular values to full relative
// accuracy: Demmel and Veselić (1992), doi 10.1137/0613074.

// The method converges quadratically, and needs about 10 sweeps at most.
constexpr int MAX_SWEEPS = 30;
// A turn disturbs the other pairs by about its sine times their cosines. Once the squares of both
// are below this share of the accuracy, a sweep that would only confirm the result is saved.
constexpr double SETTLED = 0.1;
// In a matrix of size 1, a column with a smaller squared length has no direction.
constexpr double NULL_SQUARE = 1e-60;

// Turns columns p and q by the angle with cosine c and sine s.
template <class M>
INLINED void rotate(const M &X, int p, int q, typename M::Vec c, typename M::Vec s) {
  auto *x = X.column(p), *y = X.column(q);
  FIXED (int i = 0, height = X.height; i < height; ++i) {
    const auto a = x[i], b = y[i];
    x[i] = c * a - s * b;
    y[i] = s * a + c * b;
  }
}

// Turns the columns of X, and those of any V with them, until their cosines are below `accuracy`.
template <class M>
SHAPED void orthogonalise(const M &X, const M *V, double accuracy) {
  NAMES_OF(typename M::L);
  Mask moving = !Mask{};
  ROLLED (int sweep = 0; sweep < MAX_SWEEPS && any(moving); ++sweep) {
    const Mask active = moving;
    moving = Mask{};
    FIXED (int p = 0; p < X.columns; ++p)
      FIXED (int q = 0; q < X.columns; ++q) {
        if (q <= p) continue;
        Vec *x = X.column(p), *y = X.column(q), xx{}, yy{}, xy{};
        FIXED (int i = 0; i < X.height; ++i) {
          xx += x[i] * x[i];
          yy += y[i] * y[i];
          xy += x[i] * y[i];
        }
        xx = L::total(xx), yy = L::total(yy), xy = L::total(xy);
        const Mask oblique = active & (xy * xy > accuracy * accuracy * xx * yy) &
                             (smaller(xx, yy) > NULL_SQUARE);
        if (!any(oblique)) continue;
        const Vec half = 0.5 * (yy - xx), side = magnitude(half) + root(half * half + xy * xy);
        const Vec inverse = inverse_root(side * side + xy * xy);
        const Vec c = choose(oblique, side * inverse, L::splat(1));
        const Vec s = choose(oblique, choose(half < 0, -xy, xy) * inverse, Vec{});
        const Real settled = SETTLED * accuracy;
        moving |= oblique & ((s * s > settled) | (xy * xy > settled * xx * yy));
        rotate(X, p, q, c, s);
        if (V) rotate(*V, p, q, c, s);
      }
  }
}

// As small a cosine as rounding lets columns of this many rows reach.
template <class M>
INLINED double least_cosine(const M &X) {
  return Limits<double>::epsilon * (1 + sqrt(double(X.rows)));
}

// An upper bound, sharp to rounding, on the eigenvalues of a symmetric S, which is destroyed.
template <class M>
SHAPED typename M::Vec top_eigenvalue(const M &S) {
  using L = typename M::L;
  // With 2I added to a matrix of norm 1, its singular values are its eigenvalues.
  const auto size = norm(S);
  scale(S, ratio(L::splat(1), size));
  add_identity(S, L::splat(2));
  orthogonalise<M>(S, nullptr, least_cosine(S));
  typename L::Vec top{};
  FIXED (int j = 0; j < S.columns; ++j) top = larger(top, column_square(S, j));
  return (root(top) * (1 + S.columns * least_cosine(S)) - 2) * size;
}
