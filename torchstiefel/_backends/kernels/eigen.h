// The symmetric eigenproblem, by Householder's reduction and the implicit QL method with
// Wilkinson's shift: Golub and Van Loan, Matrix Computations (2013), section 8.3.

// The method converges cubically, and takes two or three steps for an eigenvalue.
constexpr int MAX_QL_STEPS = 30;
// Rows whose sizes are within this factor may stand in any order, so most matrices need no sorting.
constexpr double ROW_DISORDER = 16;

// A number per problem for each of `count` indices.
template <class L>
struct List {
  typename L::Vec *data;
  INLINED List(Arena &arena, int count) : data(arena.take<typename L::Vec>(count)) {}
  INLINED typename L::Vec &operator[](int i) const { return data[i]; }
};

template <class Layout>
struct Eigen {
  NAMES_OF(Layout);
  static constexpr double EPSILON = Limits<double>::epsilon;
  List<L> values;  // ascending

  // For matrices of `size` rows, and a Z of up to `rows`.
  SHAPED Eigen(Arena &a, int size, int rows)
      : values(a, size), beside(a, size), v(a, size, 1), w(a, size, 1), y(a, rows, 1) {}

  // With S = Q diag(values) Qᵀ, replaces any Z by ZQ. S is destroyed.
  SHAPED void factorise(const Matrix<L> &S, const Matrix<L> *Z) {
    const int m = S.rows;
    const Vec unit = power_of_two<L>(largest(S), 4 * Limits<double>::tiny);
    scale(S, 1 / unit);
    for (int j = 0; j < m; ++j) {
      values[j] = S(j, j);
      beside[j] = j + 2 < m ? reflect(S, Z, j) : j + 1 < m ? S(j + 1, j) : Vec{};
    }
    for (int top = 0; top + 1 < m; ++top)
      for (int step = 0; step < MAX_QL_STEPS && any(couples(top)); ++step) chase(Z, top, m);
    for (int j = 0; j < m; ++j) values[j] *= unit;
    sort(Z, m);
  }

  // The same, with Q itself in Z. The reduction keeps the small eigenvalues of a graded S only if
  // its large rows come first.
  void vectors(const Matrix<L> &S, const Matrix<L> &Z) {
    clear(Z);
    add_identity(Z, L::splat(1));
    put_large_rows_first(S, Z);
    factorise(S, &Z);
  }

 private:
  List<L> beside;  // the entries below the diagonal
  Matrix<L> v, w, y;

  // Clears column j below its first entry under the diagonal, and gives that entry.
  SHAPED Vec reflect(const Matrix<L> &S, const Matrix<L> *Z, int j) {
    const int m = S.rows, first = (j + 1) / L::rows, cells = S.height - first;
    EACH_CELL(v) v[i] = choose(L::row(i) > Real(j), S.column(j)[i], Vec{});
    const Vec head = v(j + 1, 0), length = root(dot<L>(v.data + first, v.data + first, cells));
    const Vec kept = choose(head < 0, length, -length), half_square = length * length - head * kept;
    const Vec beta = choose(half_square > NULL_SQUARE, 1 / half_square, Vec{});
    v.set(j + 1, 0, head - kept);

    auto combine = [&](const Matrix<L> &out, const Matrix<L> &X, int from) {
      for (int h = from; h < X.height; ++h) out[h] = Vec{};
      for (int l = j + 1; l < m; ++l) {
        const Vec factor = beta * v(l, 0), *column = X.column(l);
        for (int h = from; h < X.height; ++h) out[h] += column[h] * factor;
      }
    };
    combine(w, S, first);
    const Vec along = 0.5 * beta * dot<L>(v.data + first, w.data + first, cells);
    for (int h = first; h < S.height; ++h) w[h] -= along * v[h];
    if (Z) combine(y, *Z, 0);
    for (int l = j + 1; l < m; ++l) {
      const Vec of_v = v(l, 0), of_w = w(l, 0);
      for (int h = first; h < S.height; ++h) S.column(l)[h] -= v[h] * of_w + w[h] * of_v;
      for (int h = 0; Z && h < Z->height; ++h) Z->column(l)[h] -= y[h] * of_v;
    }
    return kept;
  }

  SHAPED Mask couples(int i) const {
    return magnitude(beside[i]) >
           EPSILON * (magnitude(values[i]) + magnitude(values[i + 1]) + EPSILON);
  }

  // One QL step on the block that begins at `top`, and that ends in a different place in each lane.
  SHAPED void chase(const Matrix<L> *Z, int top, int m) {
    const Mask active = couples(top);
    int bottom = top + 1;
    for (Mask joined = active; bottom + 1 < m && any(joined &= couples(bottom));) ++bottom;
    const Vec half = 0.5 * (values[top + 1] - values[top]), square = beside[top] * beside[top];
    const Vec radius = root(half * half + square);
    const Vec shift = values[top] - ratio(square, half + choose(half < 0, -radius, radius));
    Vec end = L::splat(bottom);
    for (int i = bottom - 1; i > top; --i) end = choose(couples(i), end, L::splat(i));
    end = choose(active, end, L::splat(top));

    Vec s = L::splat(1), c = s, p{}, g{};
    for (int i = bottom - 1; i >= top; --i) {
      const Mask inside = end > Real(i), starts = end == Real(i + 1);
      g = choose(starts, values[i + 1] - shift, g);
      const Vec f = s * beside[i], b = c * beside[i], length = f * f + g * g;
      const Mask turns = inside & (length > Limits<double>::tiny);
      const Vec inverse = choose(turns, inverse_root(length), Vec{});
      const Vec sine = f * inverse, cosine = choose(turns, g * inverse, L::splat(1));
      beside[i + 1] = choose(inside & !starts, length * inverse, beside[i + 1]);
      const Vec below = values[i + 1] - p, r = (values[i] - below) * sine + 2 * cosine * b;
      p = sine * r;
      values[i + 1] = choose(inside, below + p, values[i + 1]);
      g = cosine * r - b;
      s = choose(inside, sine, s), c = choose(inside, cosine, c);
      if (Z) rotate(*Z, i, i + 1, cosine, sine);
    }
    values[top] -= p;
    beside[top] = choose(active, g, beside[top]);
  }

  static INLINED void exchange(Mask where, Vec &a, Vec &b) {
    const Vec old = a;
    a = choose(where, b, a), b = choose(where, old, b);
  }

  static SHAPED void exchange_columns(Mask where, const Matrix<L> &X, int j, int l) {
    for (int h = 0; h < X.height; ++h) exchange(where, X.column(j)[h], X.column(l)[h]);
  }

  static void put_large_rows_first(const Matrix<L> &S, const Matrix<L> &Z) {
    for (int j = 0; j < S.rows; ++j)
      for (int l = j + 1; l < S.rows; ++l) {
        const Mask inverted = magnitude(S(l, l)) > ROW_DISORDER * magnitude(S(j, j));
        if (!any(inverted)) continue;
        exchange_columns(inverted, S, j, l);
        exchange_columns(inverted, Z, j, l);
        for (int c = 0; c < S.rows; ++c) {
          Vec upper = S(j, c), lower = S(l, c);
          exchange(inverted, upper, lower);
          S.set(j, c, upper), S.set(l, c, lower);
        }
      }
  }

  SHAPED void sort(const Matrix<L> *Z, int m) {
    for (int j = 1; j < m; ++j)
      for (int l = j; l > 0; --l) {
        const Mask inverted = values[l] < values[l - 1];
        if (!any(inverted)) break;
        exchange(inverted, values[l], values[l - 1]);
        if (Z) exchange_columns(inverted, *Z, l, l - 1);
      }
  }
};
