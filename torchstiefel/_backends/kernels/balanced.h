// All of a least-squares fit whose W is square, and its gradient, in double precision.
// _least_squares/closed_form.py has the formulas, and says what is weak, free and in doubt.

// XᵀY = unit·U diag(s) Vᵀ for standardised rows, and the W and the scale that follow from it.
template <class Layout>
struct Alignment : Rows<Layout> {
  NAMES_OF(Layout);
  using Rows<L>::x, Rows<L>::y, Rows<L>::weights;
  Matrix<L> B, U, W, spare, number;
  Matrix<L> noise, limit;  // for each singular value: its rounding error, and what counts as 0
  SingularValues<L> svd;
  Vec total, unit, x_square, factor;
  Mask has_scale{};  // one above 0
  Vec size;  // ‖X‖‖Y‖, which sets B's rounding error

  Alignment(Arena &a, const SquareData &job)
      : Rows<L>(a, job), B(a, job.k, job.k), U(a, job.k, job.k), W(a, job.k, job.k),
        spare(a, job.k, job.k), number(a, 1, 1), noise(a, job.k, 1), limit(a, job.k, 1),
        svd(a, job.k, job.k), again(a, job.k, job.k), row(a, 1, 2 * job.k),
        sums(a, 1, job.k * (job.k + 1)) {}

  // Says which items rounding leaves in doubt.
  Mask align(const SquareData &job, const Items<L> &items) {
    this->load(job, items);
    total = this->standardise(job, job.centred);
    overlap(B, x.rows, y.rows);
    unit = power_of_two<L>(largest(B), 4 * Limits<double>::tiny);
    scale(B, 1 / unit);
    assign(U, B);
    keep_only(U, inner(B, B) < INFINITY);
    svd.factorise(U, least_cosine(U));
    if (job.rotation) svd.make_rotation(U, spare);

    x_square = inner(x.rows, x.rows);
    size = root(x_square * inner(y.rows, y.rows)) / unit;
    const Mask weak = is_weak(job);
    Mask doubtful{};
    clear(limit);
    if (any(weak)) {
      refine(job, weak);
      doubtful = measure(job, weak);
      face_identity(job, weak);
    }
    transpose(spare, svd.V);
    multiply(W, U, spare);

    factor = L::splat(1);
    if (job.has_scale) {
      const Vec along = inner(W, B) * unit;
      const Mask has_spread = root(x_square) * x.unit > RESIDUE * root(total) * largest(x.origin);
      has_scale = has_spread & (along > 0);
      factor = choose(has_scale, along / x_square * (y.unit / x.unit), Vec{});
    }
    return doubtful;
  }

 private:
  SingularValues<L> again;
  Matrix<L> row, sums;  // a whole Vec for each entry, which holds all the rows of one cell

  Mask is_weak(const SquareData &job) const {
    Vec least = L::splat(INFINITY), second = least;
    for (int j = 0; j < U.columns; ++j) {
      const Vec value = svd.s(j, 0);
      second = smaller(second, larger(least, value));
      least = smaller(least, value);
    }
    const Mask turns = least + second < WEAK * size;
    return job.rotation ? turns : turns | (least < WEAK * WEAK * size);
  }

  // One cell of XU and of YV, side by side in `row`.
  void turn(int cell) const {
    const int k = U.columns;
    clear(row);
    for (int j = 0; j < k; ++j)
      for (int l = 0; l < k; ++l) {
        row[j] += x.rows.column(l)[cell] * U(l, j);
        row[k + j] += y.rows.column(l)[cell] * svd.V(l, j);
      }
  }

  // (XU)ᵀ(YV) keeps the strong directions apart from the weak ones, and Jacobi's method loses
  // nothing on a matrix that is graded in this way.
  void refine(const SquareData &job, Mask where) {
    const int k = U.columns;
    clear(sums);
    EACH_CELL(weights) {
      turn(i);
      for (int q = 0; q < k; ++q)
        for (int p = 0; p < k; ++p) sums[q * k + p] += row[p] * row[k + q];
    }
    for (int q = 0; q < k; ++q)
      for (int p = 0; p < k; ++p) W.set(p, q, L::total(sums[q * k + p]) / unit);
    keep_only(W, where & (inner(W, W) < INFINITY));
    again.factorise(W, least_cosine(W));
    multiply(spare, U, W);
    assign(U, where, spare);
    multiply(spare, svd.V, again.V);
    assign(svd.V, where, spare);
    assign(svd.s, where, again.s);
    if (job.rotation) svd.make_rotation(U, spare);
  }

  // Of the W that fit equally well, the one with the largest trace. W is overwritten.
  void face_identity(const SquareData &job, Mask where) {
    const int k = U.columns;
    const Vec one = L::splat(1);
    Vec least{}, its_limit{}, count{};
    Mask has_null{};
    for (int j = 0; j < k; ++j) {
      const Vec value = svd.s(j, 0), bound = limit(j, 0);
      has_null |= magnitude(value) <= bound;
      its_limit = choose(value < least, bound, its_limit);
      least = smaller(least, value);
    }
    const Matrix<L> &is_free = noise;  // 1 or 0
    for (int j = 0; j < k; ++j) {
      const Vec value = magnitude(svd.s(j, 0)), bound = limit(j, 0);
      const Mask tied = (least < 0) & (value + least <= bound + its_limit);
      const Vec flag = choose(where & ((value <= bound) | (tied & !has_null)), one, Vec{});
      is_free.set(j, 0, flag);
      count += flag;
    }
    where &= count > Real(job.rotation ? 1 : 0);
    if (!any(where)) return;

    overlap(spare, U, svd.V);
    for (int q = 0; q < k; ++q)
      for (int p = 0; p < k; ++p) {
        const Vec own = choose(svd.s(p, 0) < 0, -one, one);
        const Vec other = choose(svd.s(q, 0) < 0, -one, one);
        const Vec eye = p == q ? one : Vec{};
        const Vec tilted = own * (eye + (own * spare(p, q) + other * spare(q, p)) / 4);
        const Mask inside = where & (is_free(p, 0) * is_free(q, 0) > 0);
        W.set(p, q, choose(inside, choose(has_null, spare(p, q), tilted), 2 * eye));
      }
    again.factorise(W, least_cosine(W));
    if (job.rotation) again.make_rotation(W, spare);
    multiply(spare, U, W);
    assign(U, where, spare);
    multiply(spare, svd.V, again.V);
    assign(svd.V, where, spare);
    for (int j = 0; j < k; ++j) {
      const Vec value = svd.s(j, 0), size = magnitude(value);
      svd.s.set(j, 0, choose(where & !has_null, choose(again.s(j, 0) < 0, -size, size), value));
    }
  }

  // The size of an entry as the caller gave it, with its mean. `share` is 1 over the side's unit.
  Vec entry(const typename Rows<L>::Side &side, Vec share, int column, int cell) const {
    const Vec mean = weights[cell] * magnitude(side.origin(column, 0)) * share;
    return magnitude(side.rows.column(column)[cell]) + choose(mean < INFINITY, mean, Vec{});
  }

  Mask measure(const SquareData &job, Mask where) const {
    const int k = U.columns;
    const Vec x_share = 1 / x.unit, y_share = 1 / y.unit;
    clear(sums);
    EACH_CELL(weights) {
      turn(i);
      Vec x_size{}, y_size{};
      for (int j = 0; j < k; ++j) {
        x_size = larger(x_size, magnitude(x.rows.column(j)[i]));
        y_size = larger(y_size, magnitude(y.rows.column(j)[i]));
      }
      for (int j = 0; j < k; ++j) {
        Vec x_terms{}, y_terms{};
        for (int l = 0; l < k; ++l) {
          x_terms += magnitude(U(l, j)) * entry(x, x_share, l, i);
          y_terms += magnitude(svd.V(l, j)) * entry(y, y_share, l, i);
        }
        const Vec p = magnitude(row[j]), q = magnitude(row[k + j]);
        sums[j] += x_size * q + p * y_size;
        sums[k + j] += x_terms * q + p * y_terms;
      }
    }
    constexpr double EPSILON = Limits<double>::epsilon;
    for (int j = 0; j < k; ++j) {
      const Vec ours = L::total(sums[j]) / unit, given = L::total(sums[k + j]) / unit;
      const Vec least = DOUBLE_RANK_ERRORS * EPSILON * (ours + EPSILON * size);
      noise.set(j, 0, EPSILON * ours);
      limit.set(j, 0, choose(where, larger(job.rank_tolerance * given, least), Vec{}));
    }
    Mask doubtful{};
    for (int q = 0; q < k; ++q)
      for (int p = 0; p < q; ++p) {
        const Vec sum = svd.s(p, 0) + svd.s(q, 0), error = noise(p, 0) + noise(q, 0);
        doubtful |= (sum > limit(p, 0) + limit(q, 0)) & (error > DOUBT * sum);
      }
    return where & doubtful;
  }
};

template <class Layout>
class Balanced : Alignment<Layout> {
 public:
  NAMES_OF(Layout);
  using Job = BalancedJob;
  using Base = Alignment<L>;

  Balanced(Arena &a, const Job &job) : Base(a, job) {}

  void run(const Job &job, const Items<L> &items) {
    Mask doubtful = this->align(job, items);

    // R is W times the skew part of WᵀB. W is only as stationary as its own type allows.
    overlap(U, W, B);
    transpose(spare, U);
    add(U, U, L::splat(-1), spare);
    const double least = (job.single ? Limits<float>::epsilon : Limits<double>::epsilon) / 4;
    const Vec residual = larger(L::splat(least), ratio(norm(U) / 2, this->size));

    // The error and the bias are those of the W and the scale that the caller gets.
    items.store(W, job.W);
    items.load(W, job.W);
    if (job.has_scale) {
      put(items, job.scale, this->factor);
      items.load(number, job.scale);
      const Vec rounded = number(0, 0);
      doubtful |= (rounded == 0) & this->has_scale;
      scale(W, rounded);
    }
    this->find_bias(W);
    items.store(this->bias, job.bias);
    scale(y.rows, y.unit);
    scale(W, x.unit);
    subtract_product(y.rows, y.rows, x.rows, W);
    const Vec error = inner(y.rows, y.rows);
    put(items, job.error, error);
    put(items, job.residual, residual);
    const double most = job.single ? 0x1p127 : 0x1p1023;
    doubtful |= !(largest(this->bias) < most);
    const Mask settled = (this->total > 0) & (error < most) & (residual <= job.tol) & !doubtful;
    items.raise(job.unsettled, items.present() & !settled);
  }

 private:
  using Base::x, Base::y, Base::B, Base::U, Base::W, Base::spare, Base::number;

  void put(const Items<L> &items, void *array, Vec value) const {
    number.set(0, 0, value);
    items.store(number, array);
  }
};

// The fit depends on the data through XᵀY, ‖X‖², the means and, for the error, the residuals.
template <class Layout>
class Gradient : Alignment<Layout> {
 public:
  NAMES_OF(Layout);
  using Job = GradientJob;
  using Base = Alignment<L>;

  Gradient(Arena &a, const Job &job)
      : Base(a, job), G(a, job.k, job.k), g_x_mean(a, job.k, 1), out(a, job.rows, job.k),
        g_weights(a, job.rows, 1) {}

  void run(const Job &job, const Items<L> &items) {
    this->align(job, items);
    const Vec s = this->factor;
    const Matrix<L> &g_y_mean = this->bias;
    given(items, G, job.g_W);
    given(items, g_y_mean, job.g_bias);
    const Vec g_error = given(items, job.g_error);
    Vec g_scale = given(items, job.g_scale);

    // The bias is ȳ − s·x̄W.
    multiply(g_x_mean, W, g_y_mean);
    g_scale -= inner(g_x_mean, x.origin) + inner(g_x_mean, x.offset);
    scale(g_x_mean, -s);
    for (int j = 0; j < G.columns; ++j) {
      const Vec share = s * g_y_mean(j, 0);
      EACH_CELL(g_x_mean) G.column(j)[i] -= share * (x.origin[i] + x.offset[i]);
    }

    // From here on G is the gradient for XᵀY.
    through_polar_factor();
    const Vec multiple = ratio(inner(W, B) * this->unit, this->x_square);
    Vec g_square{};
    if (job.has_scale) {
      g_square = -ratio(g_scale * s, this->x_square);
      add(G, G, ratio(g_scale * s, inner(W, B) * this->unit), W);
    }

    if (job.weights) unweigh(job, items);
    if (job.g_X) {
      add_scaled(B, 1 / x.unit, G, -2 * g_error * s * y.unit, W);
      transpose(spare, B);
      const Vec own = 2 * (g_square / x.unit + g_error * s * (s * x.unit));
      put(items, job.g_X, y.rows, spare, own, x.rows, g_x_mean);
    }
    if (job.g_Y) {
      add_scaled(B, 1 / y.unit, G, -2 * g_error * (s * x.unit), W);
      put(items, job.g_Y, x.rows, B, 2 * g_error * y.unit, y.rows, g_y_mean);
    }
    if (job.g_weights) {
      for_weights(multiple, g_error, g_y_mean);
      Items<L> wide = items;
      wide.single = false;
      wide.store(g_weights, job.g_weights);
    }
  }

 private:
  using Base::x, Base::y, Base::weights, Base::shares, Base::B, Base::U, Base::W, Base::spare;
  using Base::number, Base::svd, Base::limit;
  Matrix<L> G, g_x_mean, out, g_weights;

  static void given(const Items<L> &items, const Matrix<L> &X, const void *array) {
    if (array) items.load(X, array);
    else clear(X);
  }
  Vec given(const Items<L> &items, const void *array) const {
    given(items, number, array);
    return number(0, 0);
  }

  static void add_scaled(const Matrix<L> &sum, Vec a, const Matrix<L> &X, Vec b,
                         const Matrix<L> &Y) {
    EACH_CELL(sum) sum[i] = a * X[i] + b * Y[i];
  }

  // G ← U·skew(UᵀGV)/(sᵢ + sⱼ)·Vᵀ, without the pairs that are free.
  void through_polar_factor() const {
    multiply(spare, G, svd.V);
    overlap(G, U, spare);
    transpose(spare, G);
    for (int j = 0; j < G.columns; ++j) {
      const Vec own = svd.s(j, 0), least = limit(j, 0);
      EACH_CELL(limit) {
        const Vec sum = svd.s[i] + own, skew = G.column(j)[i] - spare.column(j)[i];
        G.column(j)[i] = choose(sum > limit[i] + least, skew / sum, Vec{});
      }
    }
    multiply(spare, U, G);
    transpose(U, svd.V);
    multiply(G, spare, U);
    scale(G, 1 / this->unit);
  }

  // The deviations without the weights. A row that has none still has a gradient for it.
  void unweigh(const Job &job, const Items<L> &items) const {
    Mask is_dropped{};
    EACH_CELL(weights) is_dropped |= (weights[i] == 0) & (L::row(i) < Real(weights.rows));
    if (any(is_dropped)) {
      reload(items, x, job.X, job.X_owners);
      reload(items, y, job.Y, job.Y_owners);
      return;
    }
    EACH_CELL(weights) {
      const Vec inverse = ratio(L::splat(1), weights[i]);
      for (int j = 0; j < out.columns; ++j) {
        x.rows.column(j)[i] *= inverse;
        y.rows.column(j)[i] *= inverse;
      }
    }
  }

  static void reload(const Items<L> &items, const typename Rows<L>::Side &side, const void *array,
                     const int64_t *owners) {
    items.load(side.rows, array, owners);
    const Matrix<L> &Z = side.rows;
    EACH_CELL(Z) Z[i] = choose(magnitude(Z[i]) < INFINITY, Z[i], Vec{});
    side.centre();
    scale(Z, 1 / side.unit);
  }

  // Each row's weight times other·S + t·own, and its share of the gradient for the mean.
  void put(const Items<L> &items, void *array, const Matrix<L> &other, const Matrix<L> &S, Vec t,
           const Matrix<L> &own, const Matrix<L> &g_mean) const {
    multiply(out, other, S);
    for (int j = 0; j < out.columns; ++j) {
      const Vec mean = g_mean(j, 0);
      Vec *entries = out.column(j);
      EACH_CELL(weights) {
        const Vec weighted = (entries[i] + t * own.column(j)[i]) * weights[i] * weights[i];
        entries[i] = choose(weights[i] == 0, Vec{}, weighted + shares[i] * mean);
      }
    }
    items.store(out, array);
  }

  // Y counts less the `multiple` of XW that fits it best, as in _least_squares/derivatives.py. That
  // takes in the part of ‖X‖², and keeps a close fit's terms from cancelling. Y is overwritten.
  void for_weights(Vec multiple, Vec g_error, const Matrix<L> &g_y_mean) const {
    clear(g_weights);
    multiply(out, x.rows, W);
    for (int j = 0; j < out.columns; ++j) {
      const Vec *p = x.rows.column(j), *image = out.column(j);
      Vec *q = y.rows.column(j);
      const Vec a = g_x_mean(j, 0) * (x.unit / this->total);
      const Vec b = g_y_mean(j, 0) * (y.unit / this->total);
      EACH_CELL(weights) {
        const Vec miss = this->factor * x.unit * image[i] - y.unit * q[i];
        g_weights[i] += g_error * miss * miss + p[i] * a + q[i] * b;
        q[i] -= multiple * image[i];
      }
    }
    multiply(out, x.rows, G);
    for (int j = 0; j < out.columns; ++j)
      EACH_CELL(weights) g_weights[i] += y.rows.column(j)[i] * out.column(j)[i];
  }
};
