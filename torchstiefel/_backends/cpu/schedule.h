// Which layout each job gets, and the order in which a thread takes its tasks.

// Up to this many rows, a problem in each lane stays in the nearest caches.
constexpr int ACROSS_UP_TO = 24;
// With more rows of data, one problem fills the lanes well enough to pay for its own small SVD.
constexpr int DATA_ACROSS_UP_TO = 256;
// A thread takes about this many entries of B at a time, so that threads seldom queue for more.
constexpr int ENTRIES_AT_A_TIME = 2048;

// One thread's part in a job. A Judge is given its unfinished tasks again, beside new ones.
template <class Worker>
bool each_vector(const typename Worker::Job &job, int64_t &next) {
  using L = typename Worker::L;
  Arena arena;
  Worker worker(arena, job);
  if (arena.failed) return false;
  constexpr bool is_search = std::is_same_v<typename Worker::Job, DescendJob>;
  int64_t entries = job.m * job.k * L::problems;
  if constexpr (std::is_base_of_v<Data, typename Worker::Job>) entries += job.rows * job.k;
  const int64_t vectors = is_search ? 0 : ENTRIES_AT_A_TIME / entries;
  Share share{next, job.count, (1 + vectors) * L::problems};
  Items<L> items(job);
  auto wanted = [&]([[maybe_unused]] int64_t task) {
    if constexpr (std::is_same_v<typename Worker::Job, NewtonJob>) return is_wanted(job, task);
    return true;
  };
  for (int kept = 0; share.fill(items, wanted); items.filled = kept) {
    if constexpr (is_search) {
      for (int lane = kept; lane < items.filled; ++lane) enter(job, items.tasks[lane]);
      const auto going = worker.run(job, items);
      kept = 0;
      for (int lane = 0; lane < items.filled; ++lane)
        if (going[lane]) items.tasks[kept++] = items.tasks[lane];
    } else {
      worker.run(job, items);
    }
  }
  return true;
}

template <template <class> class Worker, class Job>
bool by_size(const Job &job, int64_t &next) {
  return job.m <= ACROSS_UP_TO ? each_vector<Worker<Across<double>>>(job, next)
                               : each_vector<Worker<Along<double>>>(job, next);
}

template <template <class> class Worker, class Job>
bool by_rows(const Job &job, int64_t &next) {
  return job.rows <= DATA_ACROSS_UP_TO ? each_vector<Worker<Across<double>>>(job, next)
                                       : each_vector<Worker<Along<double>>>(job, next);
}

// A lone matrix would leave all lanes but one idle.
template <template <class> class Worker, class Job>
bool by_count(const Job &job, int64_t &next) {
  return job.count > 1 ? each_vector<Worker<Across<double>>>(job, next)
                       : each_vector<Worker<Along<double>>>(job, next);
}

template <template <class> class Worker, class Job>
bool by_type(const Job &job, int64_t &next) {
  return job.single ? each_vector<Worker<Along<float>>>(job, next)
                    : each_vector<Worker<Along<double>>>(job, next);
}

bool descend(const DescendJob &job, int64_t &next) {
  if (job.m > ACROSS_UP_TO) return each_vector<TwoPrecisions>(job, next);
  // A square problem starts at its answer, so no lane waits for another.
  if (job.m == job.k) return each_vector<FirstOrder<InMemory<Across<double>>>>(job, next);
  // A fit of single-precision data comes as doubles, but its steps need no more than floats.
  const bool is_narrow = job.single || (job.tol >= LOW_PRECISION_TOL && !job.has_start);
  return is_narrow ? solve_in_pool<Across<float>>(job, next)
                   : solve_in_pool<Across<double>>(job, next);
}
bool second_stage(const DescendJob &job, int64_t &next) { return by_size<SecondStage>(job, next); }
template <class L>
using NewtonInMemory = Newton<InMemory<L>>;
template <class L>
using CertificateInMemory = Certificate<InMemory<L>>;
bool newton(const NewtonJob &job, int64_t &next) { return by_size<NewtonInMemory>(job, next); }
bool certificate(const CertificateJob &job, int64_t &next) {
  return by_size<CertificateInMemory>(job, next);
}
bool sums(const SumsJob &job, int64_t &next) { return by_rows<Sums>(job, next); }
bool squared_error(const ErrorJob &job, int64_t &next) { return by_rows<SquaredError>(job, next); }
bool balanced(const BalancedJob &job, int64_t &next) { return by_rows<Balanced>(job, next); }
bool gradient(const GradientJob &job, int64_t &next) { return by_rows<Gradient>(job, next); }
bool polar(const PolarJob &job, int64_t &next) { return by_count<Polar>(job, next); }
bool derivative(const DerivativeJob &job, int64_t &next) { return by_count<Derivative>(job, next); }
bool products(const ProductsJob &job, int64_t &next) { return by_type<ByProducts>(job, next); }
bool products_derivative(const ProductsJob &job, int64_t &next) {
  return by_type<DerivativeByProducts>(job, next);
}
