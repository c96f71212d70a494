// The tasks in a warp's lanes, and the copies between those and a job's arrays.

// A lane reads back only what it has itself written: its own rows of a matrix, and, if it is its
// problem's first member, the numbers. So barriers are needed only where tasks change lanes.
// A problem without a task reads zeros, and writes nothing.
template <class Layout>
struct Items {
  NAMES_OF(Layout);
  bool single, filled;
  int64_t task;

  INLINED bool present() const { return filled; }

  // The same tasks, though the compiler cannot tell. So it works their addresses out again, and
  // does not hold them in registers through a descent.
  INLINED Items anew() const { return {single, filled, L::from(task, 0)}; }

  // `index`, if given, says where in the array each task's matrix is.
  template <class M>
  INLINED void load(const M &X, const void *array, const int64_t *index = nullptr) const {
    const int64_t first = place(index) * X.rows * X.columns;
    clear(X);
    if (filled)
      each_entry(X, [&](Vec &x, int i, int j) { x = at(array, first + i * X.columns + j); });
  }
  // The array's first entries, for every task.
  template <class M>
  INLINED void load_shared(const M &X, const void *array) const {
    clear(X);
    each_entry(X, [&](Vec &x, int i, int j) { x = at(array, i * X.columns + j); });
  }
  INLINED void load_symmetric(const Matrix<L> &S, const void *array, const int64_t *index) const {
    const int m = S.rows;
    const int64_t first = place(index) * m * m;
    ROLLED (int j = 0; j < m; ++j)
      FIXED (int h = 0; h < S.height; ++h) {
        const int i = h * L::rows + L::member();
        const bool exists = filled && i < m;
        const Vec entry = exists ? at(array, first + i * m + j) : 0;
        const Vec mirrored = exists ? at(array, first + j * m + i) : 0;
        S.column(j)[h] = plus(Real(0.5) * entry, Real(0.5) * mirrored);
      }
  }
  template <class M>
  INLINED void store(const M &X, void *array, bool where = true) const {
    const int64_t first = task * X.rows * X.columns;
    if (filled && where)
      each_entry(X, [&](Vec x, int i, int j) {
        if (single) ((float *)array)[first + i * X.columns + j] = float(x);
        else ((double *)array)[first + i * X.columns + j] = double(x);
      });
  }

  template <class T>
  INLINED Vec read(const T *numbers) const { return L::from(leads() ? Vec(numbers[task]) : 0, 0); }
  template <class T>
  INLINED void write(T *numbers, Vec x, bool where = true) const {
    if (leads() && where) numbers[task] = T(x);
  }
  INLINED void raise(int64_t *flag, bool where) const {
    if (leads() && where) atomicExch((unsigned long long *)flag, 1ull);
  }

 private:
  INLINED bool leads() const { return filled && L::member() == 0; }
  INLINED int64_t place(const int64_t *index) const {
    return index ? L::from(leads() ? index[task] : 0, 0) : task;
  }
  INLINED Vec at(const void *array, int64_t i) const {
    return single ? Vec(((const float *)array)[i]) : Vec(((const double *)array)[i]);
  }
};
