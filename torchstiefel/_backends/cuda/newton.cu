// Newton's method and the adjoint solve, for either type. GROUP lanes share a problem.
#include "prelude.h"

extern "C" __global__ void __launch_bounds__(WARP) newton(NewtonJob given, Launch launch) {
  using Worker = Newton<Storage<Warp<double, GROUP>>>;
  const NewtonJob job = with_shape(given);
  if (!may_run(bytes_for<Worker>(job), launch)) return;
  const Tasks tasks = tasks_of_block(job, launch, [&](int64_t i) { return is_wanted(job, i); });
  take_through<Worker>(job, launch, tasks, [&](Worker &worker, const auto &items) {
    worker.run(job, items);
    return false;
  });
}
