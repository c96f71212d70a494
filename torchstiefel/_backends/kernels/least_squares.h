// Passes over the rows of small least-squares problems, in double precision: for the statistics of
// _least_squares/sums.py, and for the squared error and the bias at a given W.

template <class Layout>
struct Rows {
  NAMES_OF(Layout);
  // X or Y, and its mean in two parts.
  struct Side {
    Matrix<L> rows, origin, offset;
    Vec unit;
    Side(Arena &a, int count, int columns)
        : rows(a, count, columns), origin(a, columns, 1), offset(a, columns, 1) {}
    void subtract(int j, Vec mean) const {
      for (int h = 0; h < rows.height; ++h) rows.column(j)[h] -= mean;
    }
    void centre() const {
      for (int j = 0; j < rows.columns; ++j) {
        subtract(j, origin(j, 0));
        subtract(j, offset(j, 0));
      }
    }
  } x, y;
  Matrix<L> weights, shares, bias;

  Rows(Arena &a, const Data &job)
      : x(a, job.rows, job.m), y(a, job.rows, job.k), weights(a, job.rows, 1),
        shares(a, job.rows, 1), bias(a, job.k, 1) {}

  // Gives the same items, for arrays of type double.
  Items<L> load(const Data &job, Items<L> items) {
    items.load(x.rows, job.X, job.X_owners);
    items.load(y.rows, job.Y, job.Y_owners);
    items.single = false;
    if (job.weights) {
      items.load(weights, job.weights, job.weights_owners);
      drop_rows(x.rows);
      drop_rows(y.rows);
    } else {
      EACH_CELL(weights) weights[i] = choose(L::row(i) < Real(weights.rows), L::splat(1), Vec{});
    }
    return items;
  }

  // A row without weight counts for nothing, even if it holds NaN.
  void drop_rows(const Matrix<L> &Z) const {
    for (int j = 0; j < Z.columns; ++j)
      EACH_CELL(weights) Z.column(j)[i] = choose(weights[i] == 0, Vec{}, Z.column(j)[i]);
  }

  // Replaces each side's rows by their deviations times the root of the weights, over its unit.
  // Gives the sum of the weights.
  Vec standardise(const Data &job, bool centred) {
    Vec total{};
    EACH_CELL(weights) total += weights[i];
    total = L::total(total);
    if (job.weights) {
      EACH_CELL(weights) {
        shares[i] = ratio(weights[i], total);  // the reciprocal of a tiny total would overflow
        weights[i] = root(weights[i]);
      }
    } else {
      EACH_CELL(weights) shares[i] = weights[i] * (1.0 / job.rows);
    }
    standardise(x, centred);
    standardise(y, centred);
    return total;
  }

  // The bias that makes the mean residual zero.
  void find_bias(const Matrix<L> &W) const {
    for (int j = 0; j < W.columns; ++j) {
      const Vec large = y.origin(j, 0) - dot<L>(x.origin.data, W.column(j), W.height);
      bias.set(j, 0, large + (y.offset(j, 0) - dot<L>(x.offset.data, W.column(j), W.height)));
    }
  }

 private:
  void standardise(Side &side, bool centred) const {
    const Matrix<L> &Z = side.rows;
    for (int j = 0; j < Z.columns; ++j) {
      for (int pass = 0; centred && pass < 2; ++pass) {
        const Vec mean = dot<L>(Z.column(j), shares.data, Z.height);
        side.subtract(j, mean);
        (pass ? side.offset : side.origin).set(j, 0, mean);
      }
      EACH_CELL(weights) Z.column(j)[i] *= weights[i];
    }
    side.unit = power_of_two<L>(largest(Z), 4 * Limits<double>::tiny);
    scale(Z, 1 / side.unit);
  }
};

template <class Layout>
class Sums : Rows<Layout> {
 public:
  NAMES_OF(Layout);
  using Job = SumsJob;

  Sums(Arena &a, const Job &job) : Rows<L>(a, job), xx(a, job.m, job.m), xy(a, job.m, job.k) {}

  void run(const Job &job, const Items<L> &given) {
    const Items<L> items = this->load(job, given);
    items.write(job.total, this->standardise(job, job.centred));
    items.write(job.x_unit, x.unit);
    items.write(job.y_unit, y.unit);
    items.store(x.origin, job.x_origin);
    items.store(x.offset, job.x_offset);
    items.store(y.origin, job.y_origin);
    items.store(y.offset, job.y_offset);
    overlap(xx, x.rows, x.rows);
    overlap(xy, x.rows, y.rows);
    items.store(xx, job.xx);
    items.store(xy, job.xy);
    items.write(job.yy, inner(y.rows, y.rows));
  }

 private:
  using Rows<L>::x, Rows<L>::y;
  Matrix<L> xx, xy;
};

template <class Layout>
class SquaredError : Rows<Layout> {
 public:
  NAMES_OF(Layout);
  using Job = ErrorJob;

  SquaredError(Arena &a, const Job &job) : Rows<L>(a, job), W(a, job.m, job.k) {}

  void run(const Job &job, const Items<L> &given) {
    const Items<L> items = this->load(job, given);
    items.load(W, job.W);
    centre(items, x, job.x_origin, job.x_offset);
    centre(items, y, job.y_origin, job.y_offset);
    const Matrix<L> &residual = y.rows;
    subtract_product(residual, y.rows, x.rows, W);
    this->drop_rows(residual);
    Vec error{};
    for (int j = 0; j < W.columns; ++j)
      EACH_CELL(weights) error += residual.column(j)[i] * weights[i] * residual.column(j)[i];
    items.write(job.error, L::total(error));
    this->find_bias(W);
    items.store(this->bias, job.bias);
  }

 private:
  using Rows<L>::x, Rows<L>::y, Rows<L>::weights;
  Matrix<L> W;

  static void centre(const Items<L> &items, const typename Rows<L>::Side &side,
                     const double *origins, const double *offsets) {
    items.load(side.origin, origins);
    items.load(side.offset, offsets);
    side.centre();
  }
};
