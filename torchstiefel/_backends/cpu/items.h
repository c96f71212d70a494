// The tasks in a vector's lanes, and the copies between those and a job's arrays.

// Lanes past the `filled` ones repeat the first task, and are never written out.
template <class Layout>
struct Items {
  NAMES_OF(Layout);
  bool single;
  int filled = 0;
  int64_t tasks[L::problems] = {};

  explicit Items(const Batch &batch) : single(batch.single) {}
  int64_t task(int lane) const { return tasks[lane < filled ? lane : 0]; }

  const Items &anew() const { return *this; }  // this matters only on a GPU

  Mask present() const {
    Mask mask{};
    for (int lane = 0; lane < L::width; ++lane) mask[lane] = -(lane % L::problems < filled);
    return mask;
  }

  // `index`, if given, says where in the array each task's matrix is.
  void load(const Matrix<L> &X, const void *array, const int64_t *index = nullptr) const {
    for (int lane = 0; lane < L::problems; ++lane)
      copy<true>(X, lane, array, index ? index[task(lane)] : task(lane));
  }
  // The array's first entries, for every task.
  void load_shared(const Matrix<L> &X, const void *array) const {
    for (int i = 0, at = 0; i < X.rows; ++i)
      for (int j = 0; j < X.columns; ++j, ++at)
        X.set(i, j, L::splat(single ? ((const float *)array)[at] : ((const double *)array)[at]));
  }
  void load_symmetric(const Matrix<L> &S, const void *array, const int64_t *index) const {
    for (int lane = 0; lane < L::problems; ++lane) {
      const int64_t first = (index ? index[task(lane)] : task(lane)) * S.rows * S.rows;
      if (single) copy_symmetric(S, lane, (const float *)array + first);
      else copy_symmetric(S, lane, (const double *)array + first);
    }
  }
  void store(const Matrix<L> &X, void *array, Mask where = !Mask{}) const {
    for (int lane = 0; lane < filled; ++lane)
      if (where[lane]) copy<false>(X, lane, array, tasks[lane]);
  }

  template <class T>
  Vec read(const T *numbers) const {
    Vec x;
    for (int lane = 0; lane < L::width; ++lane) x[lane] = Real(numbers[task(lane % L::problems)]);
    return x;
  }
  template <class T>
  void write(T *numbers, Vec x, Mask where = !Mask{}) const {
    for (int lane = 0; lane < filled; ++lane)
      if (where[lane]) numbers[tasks[lane]] = T(x[lane]);
  }
  void raise(int64_t *flag, Mask where) const {
    if (any(where)) __atomic_store_n(flag, 1, __ATOMIC_RELAXED);
  }

 private:
  template <class Outside>
  static void copy_symmetric(const Matrix<L> &S, int lane, const Outside *outside) {
    const long m = S.rows, stride = S.height * L::width;
    Real *__restrict inside = (Real *)S.data + lane;
    for (long j = 0; j < m; ++j)
      for (long i = 0; i <= j; ++i)
        inside[j * stride + i * L::problems] = inside[i * stride + j * L::problems] =
            Real(0.5) * Real(outside[j * m + i]) + Real(0.5) * Real(outside[i * m + j]);
  }
  template <bool inward>
  void copy(const Matrix<L> &X, int lane, const void *array, int64_t item) const {
    const int64_t first = item * X.rows * X.columns;
    if (single) copy<inward>(X, lane, (float *)array + first);
    else copy<inward>(X, lane, (double *)array + first);
  }
  template <bool inward, class Outside>
  static void copy(const Matrix<L> &X, int lane, Outside *outside) {
    // Points in the plane and in space have so few columns that a loop over them must unroll.
    if (X.columns == 3) copy<inward>(X, lane, outside, Count<3>{});
    else if (X.columns == 2) copy<inward>(X, lane, outside, Count<2>{});
    else if (X.columns == 1) copy<inward>(X, lane, outside, Count<1>{});
    else copy<inward>(X, lane, outside, Count<0>{});
  }
  template <bool inward, class Outside, int known>
  static void copy(const Matrix<L> &X, int lane, Outside *outside, Count<known>) {
    const long rows = X.rows, columns = known ? known : X.columns, stride = X.height * L::width;
    Real *__restrict inside = (Real *)X.data + lane;
    for (long i = 0; i < rows; ++i)
      for (long j = 0; j < columns; ++j) {
        if (inward) inside[j * stride + i * L::problems] = Real(outside[i * columns + j]);
        else outside[i * columns + j] = Outside(inside[j * stride + i * L::problems]);
      }
  }
};

// A thread's share of a batch. It takes `run` tasks at a time from those that no thread has.
struct Share {
  int64_t &next;
  const int64_t count, run;
  int64_t first = 0, end = 0;

  // Adds tasks to the free lanes. Says whether any lane is filled.
  template <class L>
  bool fill(Items<L> &items) {
    return fill(items, [](int64_t) { return true; });
  }

  // The same, for the tasks that are `wanted`.
  template <class L, class Wanted>
  bool fill(Items<L> &items, Wanted wanted) {
    while (items.filled < L::problems && first < count) {
      if (first < end) {
        if (wanted(first)) items.tasks[items.filled++] = first;
        ++first;
      } else {
        first = __atomic_fetch_add(&next, run, __ATOMIC_RELAXED);
        end = first + run;
      }
    }
    return items.filled;
  }
};
