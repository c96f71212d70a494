// Products and factorisations of small matrices, in either layout.

template <int N>
struct Count {
  static constexpr int value = N;
};

// Cuts 0..n into runs of at most `most` ≤ 4, each with its length known at compile time, so that
// a tile of accumulators stays in registers.
template <int most, class Body>
inline ALWAYS_INLINE void in_runs(long n, Body body) {
  long i = 0;
  for (; i + most <= n; i += most) body(i, Count<most>{});
  if (n - i == 1) body(i, Count<1>{});
  if constexpr (most > 2) if (n - i == 2) body(i, Count<2>{});
  if constexpr (most > 3) if (n - i == 3) body(i, Count<3>{});
}

constexpr int TILE = LANES == 8 ? 4 : 2;  // AVX-512 has twice as many registers
// The most rows of a tile with this many columns. Sixteen registers hold twelve sums.
constexpr int tile_rows(int columns) { return LANES == 8 || columns < 4 ? 4 : 3; }

// out = XS, or base − XS. `out` may be `base`, but neither X nor S.
template <class L>
void multiply(const Matrix<L> &out, const Matrix<L> &X, const Matrix<L> &S,
              const Matrix<L> *base = nullptr) {
  using Vec = typename L::Vec;
  const long height = X.height, inner = X.columns, step = S.height;
  const Vec *x = X.data, *s = S.data, *from = base ? base->data : nullptr;
  Vec *to = out.data;
  in_runs<4>(S.columns, [&](long j, auto wide) ALWAYS_INLINE {
    in_runs<tile_rows(decltype(wide)::value)>(height, [&](long i, auto tall) ALWAYS_INLINE {
      constexpr int R = decltype(tall)::value, C = decltype(wide)::value;
      Vec sum[C][R];
      UNROLLED (int c = 0; c < C; ++c) UNROLLED (int r = 0; r < R; ++r) sum[c][r] = Vec{};
      for (long l = 0; l < inner; ++l)
        UNROLLED (int c = 0; c < C; ++c) {
          const Vec factor = L::get(s + (j + c) * step, l);
          UNROLLED (int r = 0; r < R; ++r) sum[c][r] += x[l * height + i + r] * factor;
        }
      UNROLLED (int c = 0; c < C; ++c)
        UNROLLED (int r = 0; r < R; ++r) {
          const long at = (j + c) * height + i + r;
          to[at] = from ? from[at] - sum[c][r] : sum[c][r];
        }
    });
  });
}

template <class L>
INLINED void subtract_product(const Matrix<L> &out, const Matrix<L> &base, const Matrix<L> &X,
                              const Matrix<L> &S) {
  multiply(out, X, S, &base);
}

// out = XᵀY.
template <class L>
void overlap(const Matrix<L> &out, const Matrix<L> &X, const Matrix<L> &Y) {
  using Vec = typename L::Vec;
  const long height = X.height, step = out.height;
  const Vec *x = X.data, *y = Y.data;
  Vec *to = out.data;
  in_runs<tile_rows(4)>(X.columns, [&](long i, auto tall) ALWAYS_INLINE {
    in_runs<4>(Y.columns, [&](long j, auto wide) ALWAYS_INLINE {
      constexpr int R = decltype(tall)::value, C = decltype(wide)::value;
      Vec sum[C][R];
      UNROLLED (int c = 0; c < C; ++c) UNROLLED (int r = 0; r < R; ++r) sum[c][r] = Vec{};
      for (long l = 0; l < height; ++l)
        UNROLLED (int c = 0; c < C; ++c)
          UNROLLED (int r = 0; r < R; ++r)
            sum[c][r] += x[(i + r) * height + l] * y[(j + c) * height + l];
      UNROLLED (int c = 0; c < C; ++c)
        UNROLLED (int r = 0; r < R; ++r) L::set(to + (j + c) * step, i + r, L::total(sum[c][r]));
    });
  });
}

template <class L>
inline void transpose(const Matrix<L> &out, const Matrix<L> &X) {
  for (int j = 0; j < X.columns; ++j)
    for (int i = 0; i < X.rows; ++i) out.set(j, i, X(i, j));
}

// Overwrites the lower triangle of S with its Cholesky factor, the diagonal inverted, and leaves
// junk above it. Says which problems were positive definite.
template <class Layout>
auto cholesky(const Matrix<Layout> &S) {
  NAMES_OF(Layout);
  Mask definite = !Mask{};
  const int height = S.height;
  for (int j = 0; j < S.columns; ++j) {
    Vec *column = S.column(j);
    const int first = j / L::rows;
    in_runs<4>(height - first, [&](long i, auto tall) ALWAYS_INLINE {
      constexpr int R = decltype(tall)::value;
      Vec sum[R];
      UNROLLED (int r = 0; r < R; ++r) sum[r] = Vec{};
      for (int l = 0; l < j; ++l)
        UNROLLED (int r = 0; r < R; ++r) sum[r] += S.column(l)[first + i + r] * S(j, l);
      UNROLLED (int r = 0; r < R; ++r) column[first + i + r] -= sum[r];
    });
    const Vec pivot = S(j, j);
    definite &= pivot > 0;
    const Vec inverse = choose(definite, inverse_root(pivot), Vec{});
    for (int i = first; i < height; ++i) column[i] *= inverse;
    S.set(j, j, inverse);
  }
  return definite;
}

// out = (X + tY)L⁻ᵀ for a factor L from `cholesky`. `out` may be X or Y.
template <class L>
void divide(const Matrix<L> &out, const Matrix<L> &X, typename L::Vec t, const Matrix<L> &Y,
            const Matrix<L> &factor) {
  using Vec = typename L::Vec;
  const long height = X.height, k = X.columns, step = factor.height;
  const Vec *f = factor.data, *x = X.data, *y = Y.data;
  Vec *to = out.data;
  in_runs<4>(height, [&](long i, auto tall) ALWAYS_INLINE {
    constexpr int R = decltype(tall)::value;
    for (long j = 0; j < k; ++j) {
      const long at = j * height + i;
      Vec sum[R];
      UNROLLED (int r = 0; r < R; ++r) sum[r] = x[at + r] + t * y[at + r];
      for (long l = 0; l < j; ++l) {
        const Vec entry = L::get(f + l * step, j);
        UNROLLED (int r = 0; r < R; ++r) sum[r] -= to[l * height + i + r] * entry;
      }
      const Vec inverse = L::get(f + j * step, j);
      UNROLLED (int r = 0; r < R; ++r) to[at + r] = sum[r] * inverse;
    }
  });
}

// A symmetric A that is held in lanes like the other matrices.
template <class L>
struct Stored {
  static constexpr bool is_low_precision = false;
  Matrix<L> entries, transposed;

  Stored(Arena &arena, int m, int k) : entries(arena, m, m), transposed(arena, k, m) {}
  void times(const Matrix<L> &out, const Matrix<L> &X, bool) const { multiply(out, entries, X); }
  // A −= XYᵀ.
  void subtract_outer(const Matrix<L> &X, const Matrix<L> &Y) const {
    transpose(transposed, Y);
    subtract_product(entries, entries, X, transposed);
  }
};
