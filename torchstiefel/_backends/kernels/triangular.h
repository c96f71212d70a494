// Solves with a positive definite matrix, by its Cholesky factor.

template <class Layout>
struct Triangular {
  NAMES_OF(Layout);
  List<L> inverse;  // of the factor's diagonal

  SHAPED Triangular(Arena &a, int size) : inverse(a, size) {}

  // Leaves the rest of the factor in S, of which only the lower triangle is read.
  SHAPED Mask factorise(const Matrix<L> &S) const {
    const Mask is_definite = cholesky(S);
    for (int j = 0; j < S.columns; ++j) {
      inverse[j] = S(j, j);
      const int first = j / L::rows;
      S.column(j)[first] = choose(L::row(first) > Real(j), S.column(j)[first], Vec{});
    }
    return is_definite;
  }

  // Replaces X by S⁻¹X.
  SHAPED void solve(const Matrix<L> &S, const Matrix<L> &X) const {
    const int height = X.height;
    for (int j = 0; j < X.rows; ++j)
      for (int c = 0; c < X.columns; ++c) {
        Vec *x = X.column(c);
        const Vec entry = X(j, c) * inverse[j], *column = S.column(j);
        for (int h = (j + 1) / L::rows; h < height; ++h) x[h] -= column[h] * entry;
        X.set(j, c, entry);
      }
    for (int j = X.rows - 1; j >= 0; --j)
      for (int c = 0, first = (j + 1) / L::rows; c < X.columns; ++c) {
        const Vec known = dot<L>(S.column(j) + first, X.column(c) + first, height - first);
        X.set(j, c, (L::held(X.column(c), j) - known) * inverse[j]);
      }
  }
};
