// Small matrices, and the arithmetic on them that needs nothing from another row.
//
// The kernels are written for a layout L, which each back end supplies. A Vec has lanes: those of a
// SIMD register on a CPU, and the threads of a warp on a GPU. The lanes hold L::problems problems,
// and L::rows consecutive rows of each. A number per problem is a Vec too, and a Mask its truth.
// Control flow is the same in all lanes: it branches only on `any`.
//
// L::get and L::set reach one row of a column. L::held is a cheaper get, which is right only in
// the lane that L::set writes. L::row numbers the rows in a Vec, and L::total and L::peak reduce
// over them. A back end also supplies Arena, Items, Stored, and the products and factorisations of
// its linalg.h.

template <class Real>
struct Limits {
  static constexpr bool is_double = sizeof(Real) == 8;
  static constexpr Real epsilon = is_double ? 0x1p-52 : 0x1p-23;
  static constexpr Real tiny = is_double ? 0x1p-1022 : 0x1p-126;
};

// The names that go with a layout.
#define NAMES_OF(Layout)                           \
  using L = Layout;                                \
  using Real [[maybe_unused]] = typename L::Real;  \
  using Vec = typename L::Vec;                     \
  using Mask [[maybe_unused]] = decltype(Vec{} < Vec{})

template <class Vec>
INLINED Vec larger(Vec a, Vec b) { return choose(a > b, a, b); }
template <class Vec>
INLINED Vec smaller(Vec a, Vec b) { return choose(a < b, a, b); }
template <class Vec>
INLINED Vec ratio(Vec top, Vec bottom) { return choose(bottom != 0, top / bottom, Vec{}); }

// A power of two near x, between `least` and 1/least. Dividing by it is exact and finite.
template <class L>
INLINED typename L::Vec power_of_two(typename L::Vec x, double least) {
  return without_fraction(smaller(larger(x, L::splat(least)), L::splat(1 / least)));
}

// A view of column-major memory. Rows are padded with zeros to a whole number of vectors.
template <class Layout>
struct Matrix {
  NAMES_OF(Layout);
  int rows, columns, height, size;  // height and size count vectors
  Vec *data;

  INLINED Matrix(Arena &arena, int r, int c)
      : rows(r), columns(c), height((r + L::rows - 1) / L::rows), size(height * c),
        data(arena.take<Vec>(size)) {}
  INLINED Vec *column(int j) const { return data + j * height; }
  INLINED Vec &operator[](int i) const { return data[i]; }
  INLINED Vec operator()(int i, int j) const { return L::get(column(j), i); }
  INLINED void set(int i, int j, Vec x) const { L::set(column(j), i, x); }
};

// What follows serves a Matrix, and a GPU's Tile, whose loops of FIXED length unroll. Such a
// loop skips by a test what it does not need, as its bounds must not depend on an outer one.
#define EACH_CELL(X) FIXED (int i = 0, cells = X.size; i < cells; ++i)

template <class M>
INLINED void clear(const M &X) {
  EACH_CELL(X) X[i] = typename M::Vec{};
}

template <class M, class N>
INLINED void assign(const M &out, const N &X) {
  EACH_CELL(X) out[i] = X[i];
}

template <class M>
INLINED void assign(const M &out, typename M::Mask where, const M &X) {
  EACH_CELL(X) out[i] = choose(where, X[i], out[i]);
}

template <class M>
INLINED void keep_only(const M &X, typename M::Mask where) {
  EACH_CELL(X) X[i] = choose(where, X[i], typename M::Vec{});
}

template <class L>
INLINED void swap(Matrix<L> &X, Matrix<L> &Y) {
  auto *data = X.data;
  X.data = Y.data;
  Y.data = data;
}

template <class M>
INLINED void scale(const M &X, typename M::Vec factor) {
  EACH_CELL(X) X[i] *= factor;
}

template <class M>
INLINED void scale_column(const M &X, int j, typename M::Vec factor) {
  FIXED (int h = 0; h < X.height; ++h) X.column(j)[h] *= factor;
}

// out = X + tY.
template <class M>
INLINED void add(const M &out, const M &X, typename M::Vec t, const M &Y) {
  EACH_CELL(X) out[i] = X[i] + t * Y[i];
}

// The sum of products over all rows, in four parts, so that no addition waits for the last.
template <class L, class Vec>
INLINED Vec dot(const Vec *x, const Vec *y, int count) {
  Vec a{}, b{}, c{}, d{};
  const int whole = count - count % 4;
  FIXED (int i = 0; i < whole; i += 4) {
    a += x[i] * y[i];
    b += x[i + 1] * y[i + 1];
    c += x[i + 2] * y[i + 2];
    d += x[i + 3] * y[i + 3];
  }
  FIXED (int i = whole; i < count; ++i) a += x[i] * y[i];
  return L::total(whole ? (a + b) + (c + d) : a);
}

template <class M>
INLINED typename M::Vec inner(const M &X, const M &Y) {
  return dot<typename M::L>(X.column(0), Y.column(0), X.size);
}

template <class M>
INLINED typename M::Vec norm(const M &X) { return root(inner(X, X)); }

template <class M>
INLINED typename M::Vec column_square(const M &X, int j) {
  return dot<typename M::L>(X.column(j), X.column(j), X.height);
}

// The squared length of each row.
template <class Column, class M>
INLINED void row_squares(const Column &out, const M &X) {
  clear(out);
  FIXED (int j = 0; j < X.columns; ++j)
    FIXED (int h = 0; h < out.height; ++h) out[h] += X.column(j)[h] * X.column(j)[h];
}

template <class M>
INLINED typename M::Vec largest(const M &X) {
  typename M::Vec most{};
  EACH_CELL(X) most = larger(most, magnitude(X[i]));
  return M::L::peak(most);
}

template <class M>
INLINED typename M::Vec trace(const M &S) {
  typename M::Vec sum{};
  FIXED (int i = 0; i < S.rows; ++i) sum += S(i, i);
  return sum;
}

template <class M>
INLINED void add_identity(const M &S, typename M::Vec t) {
  FIXED (int i = 0; i < S.rows; ++i) S.set(i, i, M::L::held(S.column(i), i) + t);
}

template <class M>
INLINED void symmetrise(const M &S, const M &spare) {
  transpose(spare, S);
  EACH_CELL(S) S[i] = typename M::Real(0.5) * (S[i] + spare[i]);
}
