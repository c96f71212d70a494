// The linear system behind the constraint preconditioner of _manifold/preconditioner.py.

// out = X times Y, entry by entry.
template <class L>
void weigh(const Matrix<L> &out, const Matrix<L> &X, const Matrix<L> &Y) {
  EACH_CELL(out) out[i] = X[i] * Y[i];
}

// Finds the symmetric S with sym(Wᵀ(WS weighed)) = sym(M), by a Cholesky factor in the entries of
// its lower triangle. Column j of S meets only the block Wᵀ diag(weights of column j) W.
template <class Layout>
class ConstraintSystem {
  NAMES_OF(Layout);
  Matrix<L> factor, x, weighed, block;
  Triangular<L> triangular;

  static int unknowns(int k) { return k * (k + 1) / 2; }
  static int place(int i, int j) { return i > j ? unknowns(i) + j : unknowns(j) + i; }

 public:
  ConstraintSystem(Arena &a, int m, int k)
      : factor(a, unknowns(k), unknowns(k)), x(a, unknowns(k), 1), weighed(a, m, k), block(a, k, k),
        triangular(a, unknowns(k)) {}

  // `amend(block, j)` may add to the block of column j.
  template <class Amend>
  void factorise(const Matrix<L> &W, const Matrix<L> &weights, Amend amend) {
    const int k = W.columns;
    clear(factor);
    for (int j = 0; j < k; ++j) {
      for (int l = 0; l < k; ++l)
        for (int h = 0; h < W.height; ++h)
          weighed.column(l)[h] = W.column(l)[h] * weights.column(j)[h];
      overlap(block, W, weighed);
      amend(block, j);
      for (int b = 0; b < k; ++b)
        for (int a = b; a < k; ++a) add_to(factor, place(a, j), place(b, j), block(a, b));
    }
    for (int i = 0; i < factor.rows; ++i)  // so that rounding leaves it definite
      factor.set(i, i, L::held(factor.column(i), i) * (1 + 4 * k * Limits<double>::epsilon));
    triangular.factorise(factor);
  }

  // Replaces M by S.
  void solve(const Matrix<L> &M) {
    clear(x);
    for (int j = 0; j < M.columns; ++j)
      for (int i = 0; i < M.rows; ++i) add_to(x, place(i, j), 0, M(i, j));
    triangular.solve(factor, x);
    for (int j = 0; j < M.columns; ++j)
      for (int i = 0; i < M.rows; ++i) M.set(i, j, x(place(i, j), 0));
  }

 private:
  static void add_to(const Matrix<L> &X, int i, int j, Vec more) {
    X.set(i, j, L::held(X.column(j), i) + more);
  }
};
