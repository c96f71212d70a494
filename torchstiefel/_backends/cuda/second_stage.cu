// The trust-region stage, for any shape and type. GROUP lanes share a problem.
#include "prelude.h"

extern "C" __global__ void __launch_bounds__(WARP) second_stage(DescendJob job, Launch launch) {
  using Worker = SecondStage<Warp<double, GROUP>>;
  if (may_run(bytes_for<Worker>(job), launch))
    search<Worker>(job, launch, 1, [](Tasks) { return Tasks{}; });
}
